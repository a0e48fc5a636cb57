"""Python code that makes a result again."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any

import fhbayes
from fhbayes import registry
from fhbayes.comparison import Comparison, Sensitivity, analysis_of, resolve_method
from fhbayes.comparison.presets import known_twins, method_label, presets
from fhbayes.data import Data
from fhbayes.effects import DensityFamily
from fhbayes.errors import DataError
from fhbayes.results import Fit, Method
from fhbayes.studies import Audit


def python_recipe(
    result: Comparison | Sensitivity, report_name: str, audit: Audit | None = None
) -> str:
    """Write the calls that lead from the user's table to this report."""
    comparison = analysis_of(result).comparison
    data, settings = comparison.data, f"level={comparison.level!r}, rng={comparison.seed}"
    methods = {label: _method(fit.method, data) for label, fit in comparison.fits.items()}
    lines = ["import fhbayes as fb", "", _data(data)]
    lines.append(f"methods = {_listed(methods)}")
    lines.append(f"result = fb.compare(data, methods, {settings})")
    constraints = [getattr(fit, "constraint", None) for fit in comparison.fits.values()]
    if len(calls := {x and x.keywords for x in constraints}) == 1 and (call := calls.pop()):
        lines.append(f"result = fb.benchmark(result, {call})")
    else:
        lines += [f"# Then fb.benchmark: {phrase}" for phrase in benchmarks(comparison.fits)]
    if isinstance(result, Sensitivity):
        lines.append(
            f"result = fb.sensitivity({', '.join(['result', *_changed(result.criteria)])})"
        )
    options = ""
    if audit is not None:
        size = f"n_replicates={audit.n_replicates}, level={audit.level!r}, rng={audit.seed}"
        if audit.tolerance is not None:
            size += f", tolerance={audit.tolerance!r}"
        methods = {k: _source(x) for k, x in known_twins({"reml": "reml"}, data).items()} | methods
        audited = {label: methods.get(label, repr(label)) for label in audit.verdicts()["method"]}
        lines.append(f"audit = fb.audit(data, {_listed(audited)}, {size})")
        options = ", audit=audit"
    return "\n".join([*lines, f"result.to_html({report_name!r}{options})"])


def benchmarks(fits: Mapping[str, Fit]) -> list[str]:
    """Say how the fits were benchmarked, if they were."""
    phrases = (fit.diagnostics.get("benchmark") for fit in fits.values())
    return list(dict.fromkeys(filter(None, phrases)))


def _listed(sources: dict[str, str]) -> str:
    """Write methods as a list of presets' names if they are such, or else by label."""
    if all(source == repr(label) for label, source in sources.items()):
        return repr(list(sources))
    return "".join(["{\n", *(f"    {label!r}: {code},\n" for label, code in sources.items()), "}"])


def _data(data: Data) -> str:
    summed = getattr(data, "facts", None) is not None
    if summed and data.sampling != "known":
        scale = "" if data.transform is None else f", transform={data.transform!r}"
        return (
            "# These estimates come from survey records, which tell more than their table shows.\n"
            "# records: your fb.UnitData, with the design and the weights that were used.\n"
            f"data = records.to_area_data({data.formula!r}{scale})"
        )
    keywords = [f"{name}={code}" for name, code in data.keywords().items()]
    arguments = ", ".join(["table", repr(data.formula), *keywords])
    table = "the frame of your records' to_area_data()" if summed else "your file or DataFrame"
    return f"data = fb.{registry.name_of(data)}({arguments})  # table: {table}"


def _method(method: Method | None, data: Data) -> str:
    """Name a preset, or spell a method out."""
    name = "" if method is None else method_label(method)
    try:
        if name in presets() and resolve_method(name, data) == method:
            return repr(name)
    except DataError:
        pass
    return _source(method)


def _source(value: Any) -> str:
    kind = type(value)
    if isinstance(value, DensityFamily):
        return f"fb.DensityFamily(logpdf, {value.arguments}, name={value.name!r})"
    if not is_dataclass(value):
        if inspect.isfunction(value):
            return value.__name__
        if kind.__repr__ is not object.__repr__:
            return repr(value)
        return f"{kind.__name__}({'...' if getattr(value, '__dict__', None) else ''})"
    prefix = ""
    if registry.name_of(value) is not None:
        # A method's counterpart for some data is written as the public class that it extends.
        kind = next((cls for cls in kind.__mro__ if cls.__name__ in dir(fhbayes)), kind)
        prefix = "fb." if kind.__name__ in dir(fhbayes) else "fb.priors."
    return f"{prefix}{kind.__name__}({', '.join(_changed(value))})"


def _changed(value: Any) -> list[str]:
    """Return the keywords of a dataclass that depart from their defaults."""
    sources = {k: _source(x) for k, x in registry.settings(value, changed=True).items()}
    return [f"{name}={code}" for name, code in sources.items() if not code.endswith("Priors()")]
