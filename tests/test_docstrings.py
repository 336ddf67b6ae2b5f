"""Everything public has a docstring in numpydoc's form, which names all its parameters."""

import inspect
import re

import pytest
import sobol_cpi
from sobol_cpi import datasets, reference

# These are made by the library, or only describe the user's own class.
NOT_CONSTRUCTED = (
    sobol_cpi.ImportanceResult,
    sobol_cpi.HierarchyResult,
    sobol_cpi.Explanation,
    sobol_cpi.Comparison,
    sobol_cpi.Sampler,
)
EXPORTED = [
    member
    for module in (sobol_cpi, datasets, reference)
    for name in module.__all__
    if callable(member := getattr(module, name))
]
METHODS = {
    method: None
    for owner in filter(inspect.isclass, EXPORTED)
    for name, method in inspect.getmembers(owner, inspect.isfunction)
    if name[0] != "_" and method.__module__.startswith("sobol_cpi")
}


def sections(member):
    _, *parts = re.split(r"^([A-Z][\w ]+)\n-+\n", inspect.getdoc(member), flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


@pytest.mark.parametrize("member", [*EXPORTED, *METHODS], ids=lambda member: member.__qualname__)
def test_docstring(member):
    found, signature = sections(member), inspect.signature(member)
    assert "Examples" in found or member in METHODS
    assert not re.search(r"^ *\{\w+\}$", member.__doc__, re.M)
    if member not in NOT_CONSTRUCTED:
        entries = re.findall(r"^[\w*][\w*, ]*?(?= :|$)", found.get("Parameters", ""), re.M)
        listed = {name.lstrip("*") for entry in entries for name in entry.split(", ")}
        assert listed == set(signature.parameters) - {"self"}
        assert ("Returns" in found) == (signature.return_annotation is not None)
