import importlib.util
import os

# Parallel test workers already fill the cores.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Doctests import every module, and these need the `train` extra.
if not all(importlib.util.find_spec(name) for name in ("torch", "onnx")):
    collect_ignore = [
        *(f"odl_tvmar/operators/{name}.py" for name in ("autograd", "moving")),
        *(f"odl_tvmar/operators/inversion/{name}.py" for name in ("on_device", "helix_on_device")),
        *(f"odl_tvmar/training/{name}.py" for name in ("learner", "losses", "models", "muon")),
    ]
