"""A formula as the user writes it: its syntax, its functions, and what a command may run."""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, lru_cache, partial
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fhbayes.arrays import Array
from fhbayes.errors import DataError
from fhbayes.limits import MAX_FORMULA_LENGTH, check_limit


@cache
def functions() -> dict[str, Callable[..., Any]]:
    """Return the functions by the names that a formula calls them."""
    from formulaic.transforms import stateful_transform

    natural, cyclic = (stateful_transform(_spline(name)) for name in ("cr", "cc"))
    own = {
        "log": _log,
        "exp10": partial(np.power, 10.0),
        "cr": natural,
        "cs": natural,
        "cc": cyclic,
    }
    return {name: getattr(np, name) for name in ELEMENTARY} | own


def _log(x: ArrayLike, base: ArrayLike | None = None) -> Array:
    """Take the logarithm as R does. NumPy would take `base` for the place to write it."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _spline(name: str) -> Callable[..., Any]:
    """Return a cubic spline that, like a factor, loses its first column beside an intercept."""
    from formulaic.materializers.types import FactorValues
    from formulaic.transforms import TRANSFORMS

    def basis(*arguments: Any, _state: dict[str, Any], **options: Any) -> Any:
        columns = TRANSFORMS[name](*arguments, _state=_state, **options)  # type: ignore[operator]
        # The columns add up to 1, unless a constraint has taken the constant out.
        return FactorValues(columns, spans_intercept=_state["constraints"] is None, drop_field=1)

    return basis


Role: TypeAlias = Literal["category", "number", "either"]

ELEMENTARY = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "minimum", "maximum")
BASES = ("poly", "bs", "cr", "cc")
_NUMERIC = (*ELEMENTARY, *BASES, "center", "scale")
_MAX_EXPANSION = 100_000
_USAGE = "Write it as 'y ~ x + C(region)', with backticks around a name that has spaces."
_FROM_R = {
    r"\b(?:factor|ordered|as\.factor)\(": " Write C(column) for a factor.",
    r"\brelevel\(": " Write C(column, contr.treatment('level')) for another baseline.",
    r"\([^)]*\^": " Write x**z for a power.",
    r"\boffset\(": " There are no offsets: for counts, give rates with sampling='poisson' and n.",
    r"\b(?:s|ns|te|rcs)\(": " Write cr(x, df=4) for a natural spline.",
    r"\bcbind\(": " For successes out of trials, give their share with sampling='binomial' and n.",
    r"\bifelse\(": " Write I(x > 0) for an indicator.",
    r"%in%": " Write I(x == 'a') to compare with a level.",
    r"\bpm(?:in|ax)\(": " Write minimum(x, z) or maximum(x, z).",
    r"\binteraction\(": " Write a:b for an interaction.",
    r"\b(?:TRUE|FALSE)\b": " Write True and False as Python does.",
    r"\bas\.(?:integer|numeric|double|logical)\(": " Write I(x), or I(x != 0) for 0 and 1.",
    r"\bis\.na\(": " Covariates must be complete: add a column that marks what you filled in.",
    r"\bcut\(": " Write I(x > 10) for a class of values, or add a column of classes.",
    r"%%|%/%": " Write x % 2 for a remainder, and x // 2 for a whole quotient.",
    r"[=<>][^()]*[&|]": " Put each comparison in brackets, as in I((x == 1) & (z > 2)).",
    r"\w::\w": " Leave out the package's name and its ::.",
    r"\w\$\w": " Name the columns alone, without the data frame and its $.",
}
_QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""
_ARGUMENT = r"\(\s*(`[^`]*`|[\w.]+)\s*\)"
_RANDOM_TERM = re.compile(r"\(\s*([^()|]*?)\s*\|\|?\s*([^()|]*?)\s*\)")


def _from_r(formula: str, own_factor: bool) -> str:
    """Rewrite R's conversions, such as as.factor(x), its powers and its logical settings."""
    factor = r"as\.factor|as\.character" + ("" if own_factor else "|factor")
    calls = rf"(?<![\w.])(?:({factor})|as\.numeric|as\.double){_ARGUMENT}"

    def rewritten(found: re.Match[str]) -> str:
        if found[2]:
            name = found[2] if found[2].startswith("`") else quoted(found[2])
            return f"C({name})" if found[1] else f"I(1 * {name})"
        return f"{found[3]}={found[4][0] == 'T'}" if found[3] else found[0]

    twice = rf"(?<![\w.])as\.numeric\(\s*as\.character{_ARGUMENT}\s*\)"
    formula = re.sub(
        rf"{_QUOTED}|{twice}", lambda x: f"as.numeric({x[1]})" if x[1] else x[0], formula
    )
    power = r"\^(?=[\s(]*-?\.?\d)"  # Between two columns, ^ may be Python's "exclusive or".
    formula = re.sub(rf"{_QUOTED}|{power}", lambda x: "**" if x[0] == "^" else x[0], formula)
    setting = r"\b(raw|center|scale)\s*=\s*(TRUE|FALSE|T|F)\b"
    return re.sub(rf"{_QUOTED}|{calls}|{setting}", rewritten, formula)


def _refuse_random_term(formula: str) -> None:
    """Say what stands for a term of lme4, such as (1 | town)."""
    bare = re.sub(r"""'[^']*'|"[^"]*\"""", "''", formula)
    for found in _RANDOM_TERM.finditer(re.sub("`[^`]*`", lambda x: x[0].replace("|", " "), bare)):
        if not re.search(r"[~+]\s*$", bare[: found.start()]):
            continue
        group, *inner = (name.strip(" `") for name in re.split("[/:]", found[2]))
        slopes = "" if found[1] == "1" else " There are no random slopes."
        nested = f"clusters={inner[-1]!r}" if inner else "clusters"
        raise DataError(
            f"The term {found[0]} cannot be read. Leave it out: every model has a random effect "
            f"for the areas, which area={group!r} names (--area on a command).{slopes} For effects "
            f"within the areas, give {nested} with records; for those of larger areas, give region."
        )


def hint_from_r(formula: str) -> str:
    """Return the sentences, if any, that tell how R's idioms in a failed formula are written."""
    return "".join(hint for pattern, hint in _FROM_R.items() if re.search(pattern, formula))


def quoted(name: str) -> str:
    """Write the name of a column as a formula needs it."""
    return name if name.isidentifier() else f"`{name}`"


def parse(formula: str, *, own_factor: bool = False) -> tuple[Any, Any]:
    """Return the response's factor and the terms of the right side, as formulaic has them.

    With `own_factor`, factor(x) calls the user's function of that name, and is not R's.
    """
    if not isinstance(formula, str):
        raise DataError(f"The formula must be text, not {type(formula).__name__}. {_USAGE}")
    check_limit(len(formula), MAX_FORMULA_LENGTH, "The formula has {} characters", "Shorten it.")
    return _parse(_from_r(formula, own_factor))


@lru_cache(maxsize=64)
def _parse(formula: str) -> tuple[Any, Any]:
    from formulaic import Formula, SimpleFormula
    from formulaic.parser import DefaultFormulaParser

    if "|" in formula:
        _refuse_random_term(formula)
    if re.search(r"[~+]\s*\.\s*(?:$|[-+])", formula):
        raise DataError(
            "'.' would make covariates of the ids and the errors too. List the columns."
        )
    try:
        terms = _most_terms(DefaultFormulaParser().get_ast(formula))
        check_limit(terms, _MAX_EXPANSION, "The formula expands to {} terms", "Use fewer products.")
        parsed: Any = Formula(formula)
    except DataError:
        raise
    except Exception as error:  # Stray brackets end in errors of many types within formulaic.
        words = re.findall(r"[\w.%]+", re.sub(_QUOTED, "", formula))
        if word := next(filter(keyword.iskeyword, words), None):
            raise DataError(
                f"The formula {formula[:200]!r} cannot be read, perhaps as {word!r} is a word of "
                f"Python. If it is a column, write {word.upper()}: letter case does not count."
            ) from None
        reason = (str(error).splitlines() or ["it is malformed"])[0].rstrip(".")
        raise DataError(
            f"The formula {formula[:200]!r} cannot be read: {reason}."
            f"{hint_from_r(formula) or ' ' + _USAGE}"
        ) from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    simple = isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula)
    if not simple or [len(term.factors) for term in left] != [1]:  # type: ignore[union-attr]
        raise DataError(f"The formula {formula!r} needs one response, a '~' and no '|'. {_USAGE}")
    return left[0].factors[0], right  # type: ignore[index]


def _most_terms(root: Any) -> int:
    """Bound the work of expanding a formula's products and powers."""
    total, pending = 0, [root]
    while pending:  # Long sums are deep trees, so they are walked without recursion.
        node = pending.pop()
        if not hasattr(node, "operator"):
            total += 1
        elif node.operator.symbol in ("**", "^"):
            power = str(getattr(node.args[1], "token", ""))
            times = int(power) if power.isdecimal() else 20
            total += min(max(2, _most_terms(node.args[0])) ** min(times, 40), 10**12)
        elif node.operator.symbol in ("*", ":"):
            a, b = map(_most_terms, node.args)
            total += min(a * b + (a + b if node.operator.symbol == "*" else 0), 10**12)
        else:
            pending.extend(node.args)
    return total


def is_code(factor: Any) -> bool:
    """Tell whether a factor is a Python expression, as opposed to a name or a constant."""
    return bool(factor.eval_method.value == "python")


def expression(factor: Any) -> tuple[ast.expr, dict[str, str]]:
    """Return the tree of a factor that is code, and the columns behind its backticked names."""
    from formulaic.utils.code import sanitize_variable_names

    aliases: dict[str, str] = {}
    code = sanitize_variable_names(factor.expr, {}, aliases)
    try:
        return ast.parse(code, mode="eval").body, aliases
    except (SyntaxError, ValueError, RecursionError):
        raise DataError(f"{factor.expr!r} in the formula is not a valid expression.") from None


def check_calls(factors: Iterable[Any], scope: Mapping[str, Any]) -> None:
    """Refuse arguments that a function would take for something else than the writer meant.

    `scope` holds the caller's own functions and modules.
    """
    known = {**scope, "np": np, **{name: getattr(np, name) for name in (*ELEMENTARY, "exp2")}}
    for factor in filter(is_code, factors):
        for node in ast.walk(expression(factor)[0]):
            if isinstance(node, ast.Call) and (fault := _fault_of(node, known)):
                raise DataError(f"The term {factor.expr!r} cannot be used: {fault}")
            # Else the arguments of one of R's functions would be looked for among the columns.
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
                name = node.func.id
                if name not in known and (hint := hint_from_r(f"{name}(")):
                    raise DataError(f"The term {factor.expr!r} uses R's {name}.{hint}")


def _fault_of(call: ast.Call, known: Mapping[str, Any]) -> str | None:
    name = ast.unparse(call.func)
    first, *attributes = name.split(".")
    function = known.get(first)
    for attribute in attributes:
        function = getattr(function, attribute, None)
    n_given = len(call.args) + sum(each.arg in ("base", "out") for each in call.keywords)
    if name == "log":
        return None if n_given in (1, 2) else "write log(x), or log(x, base) for another base."
    if name in ("I", "center", "exp10") or isinstance(function, np.ufunc):
        # NumPy would write the result into a further argument, and say nothing.
        n_taken = function.nin if isinstance(function, np.ufunc) else 1
        if n_given <= n_taken and (call.keywords or n_given == n_taken):
            return None
        remedy = "Correct the call."
        if function is np.log:
            remedy = "For another base, write log(x, base) without the prefix."
        elif function in (np.minimum, np.maximum):
            remedy = f"For more, nest the calls, as in {name}(x, {name}(z, w))."
        return f"{name} takes {n_taken} argument{'s' * (n_taken > 1)}, not {n_given}. {remedy}"
    if name in (*BASES, "cs", "scale"):
        for setting in call.args[1:]:
            if isinstance(setting, ast.Name):
                return (
                    f"{name} takes one column, and then numbers, but {setting.id!r} is a name. "
                    "Give each column a term of its own, and write True and False as Python does."
                )
    return None


def columns_of(factor: Any) -> list[tuple[str, Role]]:
    """List the columns that a factor uses, each with what it has to hold."""
    if not is_code(factor):
        return [(factor.expr, "either")] if factor.eval_method.value == "lookup" else []
    tree, aliases = expression(factor)
    return [(aliases.get(name, name), role) for name, role in _variables(tree, "either")]


def comparisons(factor: Any) -> dict[str, list[str]]:
    """Map each column that a factor compares, as in x == "a" or x < 1, to any texts it meets."""
    tree, aliases = expression(factor)
    found: dict[str, list[str]] = {}
    for node in ast.walk(tree):
        match node:
            case ast.Compare(left=left, comparators=right):
                sides = [left, *right]
            case ast.Call(func=ast.Attribute(value=column, attr="isin" | "eq" | "ne"), args=right):
                sides = [column, *(x for each in right for x in getattr(each, "elts", [each]))]
            case _:
                continue

        texts = [ast.literal_eval(side) for side in sides if _is_text(side)]
        for side in sides:
            if isinstance(side, ast.Name):
                found.setdefault(aliases.get(side.id, side.id), []).extend(texts)
    return found


def _variables(node: ast.AST, role: Role) -> Iterator[tuple[str, Role]]:
    if isinstance(node, ast.Name):
        if node.id not in ("np", "contr", "int", "float", "str", "bool", "Sum", "Treatment"):
            yield node.id, role
    elif isinstance(node, ast.Call):
        function = ast.unparse(node.func).removeprefix("np.")
        if function == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            yield str(node.args[0].value), role
        if isinstance(node.func, ast.Attribute):  # A method of a column, as in x.clip(0).
            yield from _variables(node.func.value, "either")
        role = "category" if function == "C" else "number" if function in _NUMERIC else "either"
        for argument in (*node.args, *(each.value for each in node.keywords)):
            yield from _variables(argument, role)
    else:
        arithmetic = isinstance(node, ast.BinOp | ast.UnaryOp)
        for child in ast.iter_child_nodes(node):
            yield from _variables(child, "number" if arithmetic else "either")


FUNCTIONS = ("C", "I", *ELEMENTARY, "center", "scale", *BASES, "contr.treatment", "contr.sum")

_CALLABLE = {*FUNCTIONS, *(f"np.{name}" for name in ELEMENTARY)}
_KEYWORDS = ("base", "degree", "df", "raw")
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)
_MAX_DEGREE = 100


def check_formula(formula: str) -> None:
    """Refuse a formula that holds more than columns, arithmetic and the listed `FUNCTIONS`.

    A formula is Python code. Call this on one that comes from a file or from someone else.

    Examples
    --------
    >>> check_formula("y ~ log(income) + I(age**2) + C(region)")
    >>> check_formula("y ~ print(x)")
    Traceback (most recent call last):
    fhbayes.errors.DataError: 'print(x)' is not allowed in this formula...
    """
    response, terms = parse(formula)
    factors = [response, *(factor for term in terms for factor in term.factors)]
    for factor in factors:
        if is_code(factor) and not _allowed(expression(factor)[0]):
            raise DataError(
                f"{factor.expr!r} is not allowed in this formula. On a command or in a study "
                "file, a formula may hold columns, numbers, arithmetic, comparisons and the "
                f"functions {', '.join(FUNCTIONS)}. Add anything else to the file as a column, "
                f"and put backticks around a name that has a dot.{hint_from_r(factor.expr)}"
            )
    check_calls(factors, {})


def _allowed(node: ast.expr) -> bool:
    match node:
        case ast.Name(id=name):
            return not name.startswith("__")
        case ast.Constant(value=value):
            return isinstance(value, int | float)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=operand):
            return _allowed(operand)
        case ast.BinOp(left=left, op=op, right=right) if isinstance(op, _ARITHMETIC):
            # Python would work out a power of whole numbers, such as 9**9**9, to the last digit.
            bounded = not isinstance(op, ast.Pow) or _has_column(node)
            return bounded and _allowed(left) and _allowed(right)
        case ast.Compare(left=left, comparators=[right]):
            return _allowed(left) and (_is_text(right) or _allowed(right))
        case ast.Call(func=function, args=arguments, keywords=keywords):
            if any(keyword.arg not in _KEYWORDS for keyword in keywords):
                return False
            return _allowed_call(ast.unparse(function), arguments + [k.value for k in keywords])
    return False


def _allowed_call(name: str, arguments: list[ast.expr]) -> bool:
    if name.startswith("contr."):
        return name in _CALLABLE and all(isinstance(each, ast.Constant) for each in arguments)
    if name not in _CALLABLE or not arguments or not _allowed(arguments[0]):
        return False
    if name in BASES:
        return all(_is_degree(each) for each in arguments[1:])
    if name == "C":
        return all(ast.unparse(each) == "contr.sum" or _allowed(each) for each in arguments[1:])
    return _has_column(*arguments) and all(map(_allowed, arguments[1:]))


def _has_column(*nodes: ast.expr) -> bool:
    return any(isinstance(part, ast.Name) for node in nodes for part in ast.walk(node))


def _is_text(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _is_degree(node: ast.expr) -> bool:
    value = node.value if isinstance(node, ast.Constant) else None
    return isinstance(value, int) and value <= _MAX_DEGREE
