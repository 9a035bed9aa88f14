"""Print the public names and signatures of the installed hetreg, for test_released.py.

python tests/reference/list_released.py > tests/reference/released-VERSION.txt
"""

import inspect

import numpy as np

import hetreg as hr

WITH_MEMBERS = (
    "Fit",
    "Table",
    "HypothesisTest",
    "VarianceModel",
    "CorrelationStructure",
    "VarianceData",
)
# Users get these from hetreg, and never call the class themselves.
NOT_CONSTRUCTED = ("Fit", "Table", "VarianceData")


def spelt(name, value):
    """The name, with its parameters and their defaults if users call it."""
    is_called = inspect.isfunction(value) or hasattr(value, "__dataclass_fields__")
    if not is_called or name in NOT_CONSTRUCTED:
        return name

    parameters = inspect.signature(value).parameters.values()
    bare = [parameter.replace(annotation=inspect.Parameter.empty) for parameter in parameters]
    return name + str(inspect.Signature(bare)).replace(repr(np.exp), "np.exp")


for name in hr.__all__:
    print(spelt(name, getattr(hr, name)))
for owner in WITH_MEMBERS:
    for name in dir(getattr(hr, owner)):
        is_documented = owner != "VarianceData" or name in ("z", "names", "fitted")
        if is_documented and not name.startswith("_"):
            print(spelt(f"{owner}.{name}", getattr(getattr(hr, owner), name)))
