"""Every public docstring matches its signature, and its examples run."""

import dataclasses
import doctest
import enum
import importlib
import inspect
import re
from functools import cached_property

import pytest
import torch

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


def listed_arguments(doc):
    """The names under "Args:", or under scikit-learn's "Parameters"."""
    google = re.findall(r"^Args:\n((?: +.*\n?)+)", doc, re.M)
    numpydoc = re.findall(r"^Parameters\n-+\n((?:.+\n?)+)", doc, re.M)
    entries = re.findall(r"^ {4}\*{0,2}(\w+(?:, \w+)*)(?: \(.*?\))?:", "".join(google), re.M)
    entries += re.findall(r"^(\w+(?:, \w+)*)(?: :|$)", "".join(numpydoc), re.M)
    return {name for entry in entries for name in entry.split(", ")}


def arguments_of(thing):
    if isinstance(thing, PROPERTIES) or (inspect.isclass(thing) and issubclass(thing, (enum.Enum, Warning, dict))):
        return set()
    return set(inspect.signature(thing).parameters) - {"self", "cls"}


def faults(thing, owner=None):
    """What is wrong with the docstring of a class or function, or of a member of the class `owner`.

    A sentence will do for a member. Anything else names each of its arguments, but for those that `tn.fit` describes,
    or the estimator that it refers to.
    """
    doc = inspect.cleandoc(thing.__doc__ or "") if inspect.isclass(thing) else inspect.getdoc(thing)
    if not doc or (inspect.isclass(thing) and doc.startswith(f"{thing.__name__}(")):  # as dataclasses write one
        return ["has no docstring"]
    arguments = arguments_of(thing)
    found = [f"documents {name}, which it does not take" for name in sorted(listed_arguments(doc) - arguments)]
    if owner is None:
        sources = [tn.fit, tn.sklearn.TraceNormClassifier] if "`TraceNormClassifier`" in doc else [tn.fit]
        shared = set().union(*(arguments_of(source) for source in sources if source is not thing))
        own = {name for name in arguments - shared - {"args", "kwargs"} if not name.startswith("_")}
        words = set(re.findall(r"\w+", doc + (thing.__init__.__doc__ or "")))
        found += [f"does not mention {name}" for name in sorted(own - words)]
    return found


def test_each_docstring_matches_its_signature():
    found = {name: faults(*entry) for name, entry in THINGS.items()}
    assert [f"{name} {fault}" for name, listed in found.items() for fault in listed] == []


@pytest.mark.parametrize("name", [name for name, (thing, _) in THINGS.items() if ">>>" in (thing.__doc__ or "")])
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thing, owner = THINGS[name]
    known = vars(inspect.getmodule(owner or thing)) | {"tn": tn, "torch": torch}
    example = doctest.DocTestParser().get_doctest(thing.__doc__, known, name, None, 0)
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    assert not runner.run(example, out=report.append).failed, "".join(report)


def test_each_kind_of_fault_is_noticed():
    def function(kept, forgotten, tol):
        """Do something.

        Args:
            kept: It is there.
            invented: It is not.
        """

    @dataclasses.dataclass
    class Result:
        value: int

    assert faults(function) == ["documents invented, which it does not take", "does not mention forgotten"]
    assert faults(Result) == ["has no docstring"]
