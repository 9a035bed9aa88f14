"""The typed copies of fit's arguments agree with its signature."""

from dataclasses import fields
from typing import get_type_hints

import hetreg as hr
from hetreg.call import FitOptions, OptionChanges
from hetreg.result import FitChanges


def test_update_takes_every_argument_of_fit_with_its_type():
    of_fit = get_type_hints(hr.fit)
    assert set(FitChanges.__annotations__) == set(of_fit) - {"formula", "return"}

    of_options = {field.name: of_fit[field.name] for field in fields(FitOptions)}
    assert get_type_hints(FitOptions) == get_type_hints(OptionChanges) == of_options
