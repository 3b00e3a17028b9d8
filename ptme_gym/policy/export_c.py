"""Export a policy as one C99 header, with a function from a task to its solution in own units."""

import hashlib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ptme_gym.core.errors import UsageError
from ptme_gym.core.files import write_bytes
from ptme_gym.policy.c_code import C_TYPES, array_bytes, function_body
from ptme_gym.policy.computation import record
from ptme_gym.policy.controller_data import c_functions, c_usage, controller_data
from ptme_gym.policy.kinds import Policy
from ptme_gym.policy.precision import too_fine
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.codes import ChoiceSide, FixedSide, LevelsSide, Side, listed
from ptme_gym.spaces.gym_spaces import Spaces

_KEYWORDS = """alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t
    char16_t char32_t class co_await co_return co_yield compl complex concept const const_cast
    consteval constexpr constinit continue decltype default defined delete do double dynamic_cast
    else enum explicit export extern false float for friend goto if inline int linux long main
    mutable namespace new noexcept not not_eq nullptr operator or or_eq private protected public
    register reinterpret_cast requires restrict return short signed sizeof static static_assert
    static_cast std struct switch template this thread_local throw true try typedef typeid typename
    typeof union unix unsigned using virtual void volatile wchar_t while xor xor_eq"""
# Each also comes with the endings f and l.
_MATH = """acos acosh asin asinh atan atan2 atanh cbrt ceil copysign cos cosh drem erf erfc exp exp2
    exp10 expm1 fabs fdim finite floor fma fmax fmin fmod fpclassify frexp gamma hypot ilogb
    isfinite isgreater isinf isless isnan isnormal isunordered j0 j1 jn ldexp lgamma llrint llround
    log log10 log1p log2 logb lrint lround modf nan nearbyint nextafter nexttoward nextdown nextup
    pow remainder remquo rint round roundeven scalb scalbln scalbn signbit signgam significand sin
    sincos sinh sqrt tan tanh tgamma trunc y0 y1 yn"""
# What the other standard headers declare, as far as someone might call a file so.
_LIBRARY = """abort abs assert clock close div errno exit free getc index labs link malloc open
    pause pipe printf puts raise rand random read remove rename rewind select signal sleep stderr
    stdin stdout sync system time uint ulong ushort wait write EOF FILE HUGE INFINITY NAN NULL"""
_TAKEN = {*_KEYWORDS.split(), *_LIBRARY.split()}
_TAKEN |= {name + ending for name in _MATH.split() for ending in ("", "f", "l")}
# Families of names that the standard headers keep for their macros and types.
_RESERVED = re.compile(r"\d.*|(M|FP|HUGE|MATH|math)_.*|.*_t")
# The bytes of stack for a function's arguments, saved registers and intermediate results.
_FRAME = 256

# Each of these is an error where the header would compute something else. Its name gives the cause.
_NEEDS_NAN = """\
#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
typedef char {name}_needs_NaN[-1]; // leave -ffast-math and -Ofast off
#endif
"""
# Sizes are compared with float's, since on some processors a char has 16 bits.
_NEEDS_DOUBLE = """\
// If this fails, look for an option such as -mdouble=64, and leave -fsingle-precision-constant off.
typedef char {name}_needs_a_double_of_64_bits[
    sizeof(double) > sizeof(float) && sizeof(1.0) > sizeof(float) ? 1 : -1];
"""
# For an array of another type, C compilers give no more than a warning.
_CHECKED_CALL = """\
#ifndef __cplusplus
#define {function}({parameters}) \\
    ((void)sizeof(struct {{ int takes_arrays_of_double : {sizes} ? 1 : -1; }}), \\
     {function}({parameters}))
#endif
"""


def export_c(policy: Policy, spaces: Spaces, path: Path, meaning: Mapping[str, Any] = {}) -> str:
    """Write a header that defines ``void NAME(const float *task, float *solution)``.

    It takes ``double`` where float32 is too coarse. ``meaning`` is the problem's. Its legend goes
    into the comment, and a controller gets ``NAME_act`` and ``NAME_control`` too.

    Returns:
        The function's name, which is the file's as far as C allows.
    """
    if path.name.casefold() == "math.h":
        raise UsageError("The header includes math.h, and so cannot have that name: pick another.")
    name, computation = _function_name(path.stem), record(policy, spaces)
    body, n_bytes = function_body(computation)
    real, stack = C_TYPES[computation.outer], n_bytes + _FRAME
    legend, more = list(meaning.get("legend", ())), ""
    calls: dict[str, tuple[list[str], list[str]]] = {name: (["task", "solution"], [])}
    if data := controller_data(meaning, spaces.solution):
        legend = c_usage(name, data)
        more = c_functions(name, data, len(spaces.solution), real)
        layers = len(data["mean"]), data["hidden_units"], data["outputs"]
        stack += array_bytes(len(spaces.solution), computation.outer) + _FRAME
        stack += sum(array_bytes(units, np.float32) for units in layers)
        calls[f"{name}_act"] = ["task"], ["observation", "action"]
        calls[f"{name}_control"] = ["solution"], ["observation", "action"]
    if computation.outer is np.float64:
        more += "".join(f"\n{_checked_call(one, *names)}" for one, names in calls.items())
    needs = _NEEDS_NAN.format(name=name)
    if computation.inner is np.float64:
        needs += f"\n{_NEEDS_DOUBLE.format(name=name)}"
    # With the hash, two different policies of one name are a compiler's error. Without it, the
    # second would be skipped in silence.
    guard = f"PTME_{name}_{_hash(body + more).upper()}_H"
    lines = _description(name, spaces, legend, real, stack)
    comment = "\n".join(f" * {_inert(line)}".rstrip() for line in lines)
    text = (
        f"/*\n{comment}\n */\n#ifndef {guard}\n#define {guard}\n\n#include <math.h>\n\n{needs}\n"
        f"static inline void {name}(const {real} *task, {real} *solution)\n{{\n{body}\n}}\n"
        f"{more}\n#endif\n"
    )
    write_bytes(path, text.encode())
    return name


def _checked_call(function: str, doubles: list[str], floats: list[str]) -> str:
    """A macro that refuses to compile a call whose first arrays are not of ``double``."""
    parameters = ", ".join(f"_{name}" for name in doubles + floats)
    sizes = " && ".join(f"sizeof *(_{name}) == sizeof(double)" for name in doubles)
    return _CHECKED_CALL.format(function=function, parameters=parameters, sizes=sizes)


def _function_name(stem: str) -> str:
    letters = "".join(
        c for c in unicodedata.normalize("NFKD", stem) if not unicodedata.combining(c)
    )
    name = "_".join(re.findall(r"[A-Za-z0-9]+", letters))
    if not name or any(c.isalnum() and not c.isascii() for c in letters):
        name = f"{name or 'policy'}_{_hash(stem)}"  # other letters may be all that tells two apart
    if name in _TAKEN or _RESERVED.fullmatch(name):
        return f"policy_{name}_" if name.endswith("_t") else f"policy_{name}"
    return name


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:8]


def _description(
    name: str, spaces: Spaces, legend: Sequence[str], real: str, stack: int
) -> list[str]:
    lines = [
        "A policy, written by ptme-gym. It gives the solution for a task, both in own units:",
        "",
        f"    {real} task[{len(spaces.task)}], solution[{len(spaces.solution)}];",
        f"    {name}(task, solution);",
        "",
        *_sides(spaces.task),
        "",
        *_sides(spaces.solution),
        "",
    ]
    if names := too_fine(spaces.task, spaces.solution):
        lines += [f"They are of double, since float is too coarse for {listed(names)}.", ""]
    if legend:
        lines += [*legend, ""]
    if spaces.linear is not None:
        formulas = (f"    {spaces.linear.describe(at)}" for at in range(len(spaces.linear)))
        lines += [
            "The solution keeps these constraints. If the task allows none, it is NaN:",
            *formulas,
            "",
        ]
    return [
        *lines,
        "A task value is first moved to the nearest legal one. If any is NaN, so is the solution.",
        f"A call needs up to about {stack} bytes of stack, besides what math.h's functions take.",
        "It uses no heap and keeps no state. Link with -lm, and leave -ffast-math off.",
    ]


def _sides(box: Bounds) -> list[str]:
    return [
        f"{box.kind}[{index}]  {box.label(index)}: {_values(side)}"
        for index, side in enumerate(box.sides)
    ]


def _values(side: Side) -> str:
    if isinstance(side.declared, ChoiceSide):
        return ", ".join(f'{at} = "{label}"' for at, label in enumerate(side.declared.labels))
    if isinstance(side, FixedSide):
        return f"always {side.wanted()}"
    if isinstance(side, LevelsSide):
        return "one of " + ", ".join(map(str, side.shown(np.array(side.values)).tolist()))
    return side.wanted()


def _inert(line: str) -> str:
    """Text that can neither end a C comment nor hide what follows it."""
    line = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in line)
    # Part the marks that open and close comments, and the ?? of trigraphs.
    line = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", line)
    return f"{line}." if line.rstrip().endswith("\\") else line
