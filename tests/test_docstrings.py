"""Every public docstring matches its signature, and its examples run."""

import dataclasses
import doctest
import enum
import importlib
import inspect
import re
from functools import cached_property

import pytest
from sklearn.base import BaseEstimator

import tracenorm_torch as tn

SUBMODULES = [name for name in tn.__all__ if inspect.ismodule(getattr(tn, name))] + list(tn._LOADED_ON_FIRST_USE)
PROPERTIES = (property, cached_property)


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("tracenorm_torch")


def members_of(cls):
    """Public methods and properties that the package defines. One that lacks a docstring has its parent's."""
    for name in (name for name in dir(cls) if not name.startswith("_")):
        owners = [owner for owner in cls.__mro__ if name in vars(owner)]
        if not owners or not is_ours(owners[0]):
            continue
        member = getattr(cls, name)
        if not (inspect.isroutine(member) or isinstance(member, PROPERTIES)):
            continue
        documented = [owner for owner in owners if getattr(owner, name).__doc__]
        if not documented or is_ours(documented[0]):  # else torch or scikit-learn describes it
            if name.startswith("set_") and name.endswith("_request"):  # scikit-learn writes these into each class
                continue
            yield f"{owners[0].__name__}.{name}", member


def public_things():
    """Each function, class, method and property by a name, and whether it stands on its own."""
    things = {}
    for prefix in ["", *(f"{name}." for name in SUBMODULES)]:
        module = importlib.import_module(f"tracenorm_torch.{prefix}".rstrip("."))
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isclass(thing) or inspect.isroutine(thing):
                things[prefix + name] = thing, None
            if inspect.isclass(thing):
                things |= {name: (member, thing) for name, member in members_of(thing)}
    return things


THINGS = public_things()


def sections(doc, numpydoc):
    """The names that each section of a docstring lists, by its title."""
    if numpydoc:
        parts, entry = re.split(r"^(\w[\w ]*)\n-{3,}$", doc, flags=re.M), r"^(\*{0,2}\w+(?:, \w+)*)(?: :|$)"
    else:
        parts, entry = re.split(r"^([A-Z]\w+):$", doc, flags=re.M), r"^ {4}(\*{0,2}\w+(?:, \w+)*)(?: \(.*?\))?:"
    return {
        title: {name.lstrip("*") for names in re.findall(entry, body, re.M) for name in names.split(", ")}
        for title, body in zip(parts[1::2], parts[2::2], strict=True)
    }


def argument_faults(function, documented):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name not in ("self", "cls")]
    names = {parameter.name for parameter in parameters}
    yield from (f"hides arguments in **{p.name}" for p in parameters if p.kind is p.VAR_KEYWORD)
    yield from (f"does not document {name}" for name in sorted(names - documented))
    yield from (f"documents {name}, which it does not take" for name in sorted(documented - names))


def function_faults(function, doc, numpydoc, must_list_errors):
    listed = sections(doc, numpydoc)
    yield from argument_faults(function, listed.get("Parameters" if numpydoc else "Args", set()))
    returns = inspect.signature(function).return_annotation not in (None, "None")
    if returns and not {"Returns", "Yields"} & listed.keys():
        yield "has no Returns"
    if must_list_errors and "Raises" not in listed:
        yield "has no Raises"


def class_faults(cls, doc):
    if issubclass(cls, BaseEstimator):
        listed = sections(doc, numpydoc=True)
        yield from argument_faults(cls.__init__, listed.get("Parameters", set()))
        if not listed.get("Attributes"):
            yield "has no Attributes"
        return
    listed = sections(doc, numpydoc=False)
    if dataclasses.is_dataclass(cls) or hasattr(cls, "_fields"):
        fields = set(getattr(cls, "_fields", None) or (field.name for field in dataclasses.fields(cls)))
        documented = listed.get("Attributes", set()) | listed.get("Args", set())
        yield from (f"does not list the field {name}" for name in sorted(fields - documented) if name[0] != "_")
        invented = [name for name in sorted(documented - fields) if not hasattr(cls, name)]
        yield from (f"lists {name}, which it does not have" for name in invented)
    elif is_ours(cls.__init__) and not issubclass(cls, enum.Enum):
        own = sections(inspect.cleandoc(cls.__init__.__doc__ or ""), numpydoc=False)
        yield from argument_faults(cls.__init__, listed.get("Args", set()) | own.get("Args", set()))


def faults(thing, owner=None):
    """What is wrong with the docstring of a class or function, or of a member of the class `owner`."""
    if inspect.isclass(thing):
        doc = inspect.cleandoc(thing.__doc__ or "")
        is_generated = doc.startswith(f"{thing.__name__}(")
        return list(class_faults(thing, doc)) if doc and not is_generated else ["has no docstring"]
    doc = inspect.getdoc(thing)
    if not doc:
        return ["has no docstring"]
    if isinstance(thing, PROPERTIES):
        return []
    numpydoc = owner is not None and issubclass(owner, BaseEstimator)
    return list(function_faults(thing, doc, numpydoc, must_list_errors=owner is None))


def test_each_docstring_matches_its_signature():
    found = {name: faults(*entry) for name, entry in THINGS.items()}
    assert [f"{name} {fault}" for name, listed in found.items() for fault in listed] == []


@pytest.mark.parametrize("name", [name for name, (thing, _) in THINGS.items() if ">>>" in (thing.__doc__ or "")])
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thing, owner = THINGS[name]
    known = vars(inspect.getmodule(owner or thing)) | {"tn": tn}  # doctest's own rule, and the usual short name
    example = doctest.DocTestParser().get_doctest(thing.__doc__, known, name, None, 0)
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    assert not runner.run(example, out=report.append).failed, "".join(report)


def test_each_kind_of_fault_is_noticed():
    def function(kept, forgotten, **options) -> int:
        """Do something.

        Args:
            kept: It is there.
            invented: It is not.
        """

    @dataclasses.dataclass
    class Result:
        """A result.

        Attributes:
            gone: It is no longer there.
        """

        value: int

    assert faults(function) == [
        "hides arguments in **options",
        "does not document forgotten",
        "does not document options",
        "documents invented, which it does not take",
        "has no Returns",
        "has no Raises",
    ]
    assert faults(Result) == ["does not list the field value", "lists gone, which it does not have"]
