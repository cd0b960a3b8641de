"""ODL's tests that cannot pass with our projector, each with its reason."""

import re

CANNOT_PASS = {}


def reason_for(name):
    return next((reason for pattern, reason in CANNOT_PASS.items() if re.search(pattern, name)), None)
