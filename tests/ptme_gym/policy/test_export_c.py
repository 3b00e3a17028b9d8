import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

from ptme_gym import Choice, Integer, Levels, Linear, Log
from ptme_gym.core.errors import UsageError
from ptme_gym.policy.export_c import export_c
from ptme_gym.policy.network import Network
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.gym_spaces import Spaces
from ptme_gym.spaces.linear import LinearConstraints

PLAIN = Spaces.normalized(Bounds("task", {"t": (0, 1)}), Bounds("solution", {"x": (0, 100)}))
HOSTILE = [
    "*/ #error out /*",
    "**//**",
    "ends in \\",
    "*\\\n/ #error spliced",
    "??/\n???/",
    "line\r\n#error new line",
    "nul\0 \u202eturned \u2028 \ud800",
    "{0} %s \"'",
]


def constant(share, spaces=PLAIN):
    shape = spaces.task.dim, spaces.solution.dim
    return Network([np.zeros(shape)], [np.full(shape[1], share)])


@pytest.mark.parametrize(("language", "level"), [("c", "-O2"), ("c++", "-O0")])
def test_policies_link_together_from_several_files(language, level, build, make_policy):
    boxes = PLAIN.task, Bounds("solution", {"x": (0, 1), "n": Integer(0, 9)})
    mixed = Spaces.normalized(*boxes, LinearConstraints(Linear({"x": 1, "n": 1}, 5.5, 5.5), *boxes))
    export_c(constant(0.25), PLAIN, Path("pump.h"))
    export_c(
        make_policy("switching", mixed.task, 2, np.random.default_rng(0)), mixed, Path("fan.h")
    )
    headers = '#include "pump.h"\n#include "fan.h"\n' * 2
    Path("other.c").write_text(f"{headers}void other(float *x) {{ pump(x, x); }}\n")
    Path("main.c").write_text(f"""{headers}#include <stdio.h>
        void other(float *x);
        int main(void) {{
            float t = 0.5f, first, second[2];
            pump(&t, &first), fan(&t, second), other(&t);
            printf("%g %g %g %g", first, second[0], second[1], t);
        }}
    """)
    program = build("main.c", "other.c", language=language, level=level)
    assert subprocess.check_output(program, text=True) == "25 0.5 5 25"


def test_two_different_policies_of_one_name_do_not_compile(build):
    for folder, share in (("old", 0.1), ("new", 0.9)):
        export_c(constant(share), PLAIN, Path(folder, "policy.h"))
    Path("main.c").write_text('#include "old/policy.h"\n#include "new/policy.h"\nint main(void){}')
    with pytest.raises(AssertionError, match="redefinition"):
        build("main.c")


@pytest.mark.parametrize("language", ["c", "c++"])
def test_any_file_name_gives_a_function_name_that_compiles(language, build):
    stems = ["pump-2 (v1.3)", "2024", "régler", "制御", "調整", "class", "int", "log", "expf", "y1"]
    stems += ["main", "index", "M_PI", "size_t", "__x__", "-", "task", "v0", "c0", "x", "NAN"]
    names = [export_c(constant(0.5), PLAIN, Path("out", f"{stem}.h")) for stem in stems]
    assert names[:3] == ["pump_2_v1_3", "policy_2024", "regler"]
    for at, stem in enumerate(stems):
        Path("out", f"{stem}.h").rename(f"{at}.h")
    del names[stems.index("x")]  # __x__ is x too, and the same policy
    includes = "".join(f'#include "{at}.h"\n' for at in range(len(stems)))
    calls = "".join(f"{name}(&in, &out), sum += out;" for name in names)
    Path("main.c").write_text(
        f"#include <stdio.h>\n#include <stdlib.h>\n#include <string.h>\n{includes}"
        f'int main(void) {{ float in = 0, out, sum = 0; {calls} printf("%g", sum); }}\n'
    )
    program = build("-Wno-shadow", "main.c", language=language)
    assert float(subprocess.check_output(program)) == 50 * len(names)
    with pytest.raises(UsageError, match="pick another"):
        export_c(constant(0.5), PLAIN, Path("Math.h"))


@pytest.mark.parametrize("language", ["c", "c++"])
def test_users_text_stays_in_the_comment(language, run_c):
    task = Bounds(
        "task", dict.fromkeys(HOSTILE, (0, 1)), dict(zip(HOSTILE, HOSTILE[::-1], strict=True))
    )
    solution = Bounds("solution", {"x": (0, 100), "y*": Choice(*HOSTILE), "/": Choice(HOSTILE[2])})
    linear = LinearConstraints(
        Linear({"x": 1, **dict.fromkeys(HOSTILE, 2)}, high=40), task, solution
    )
    spaces = Spaces.normalized(task, solution, linear)
    export_c(constant(0.5, spaces), spaces, Path("policy.h"))
    comment, code = Path("policy.h").read_text("utf-8").split("*/")
    assert all(line.startswith(" *") for line in comment.splitlines()[1:-1]) and "error" not in code
    assert run_c("policy", np.ones((1, len(task))), 3, language=language)[0, 0] == 24


def test_the_comment_lists_names_units_bounds_and_labels():
    task = Bounds("task", {"air": (-10, 40), "season": Choice("winter", "summer")}, {"air": "°C"})
    sides = {"gain": Log(0.01, 5), "n": Integer(1, 4), "pipe": Levels(10, 25), "g": (9.81, 9.81)}
    solution = Bounds("solution", sides, {"pipe": "mm"})
    linear = LinearConstraints([Linear({"n": 5, "pipe": 1}, high=40)], task, solution)
    spaces = Spaces.normalized(task, solution, linear)
    export_c(constant(0.5, spaces), spaces, Path("policy.h"))
    text = Path("policy.h").read_text("utf-8")
    for line in [
        "task[0]  air (°C): a number from -10 to 40",
        'task[1]  season: 0 = "winter", 1 = "summer"',
        "solution[0]  gain: a number from 0.01 to 5",
        "solution[1]  n: a whole number from 1 to 4",
        "solution[2]  pipe (mm): one of 10, 25",
        "solution[3]  g: always 9.81",
        "5*n + pipe <= 40",
        "void policy(const float *task, float *solution)",
    ]:
        assert f"{line}\n" in text
    assert text.count("#include") == 1 and "alloc" not in text


@pytest.mark.parametrize("flag", ["-ffast-math", "-fsingle-precision-constant", "-Ddouble=float"])
def test_a_compiler_that_would_compute_something_else_refuses_it(flag, build):
    boxes = PLAIN.task, PLAIN.solution
    summed = Spaces.normalized(*boxes, LinearConstraints(Linear({"x": 1, "t": 1}, high=9), *boxes))
    export_c(constant(0.5), summed, Path("policy.h"))
    Path("main.c").write_text('#include "policy.h"\nint main(void){}')
    with pytest.raises(AssertionError, match=r"needs_NaN|needs_a_double_of_64_bits"):
        build("-w", flag, "main.c")


@pytest.mark.parametrize("language", ["c", "c++"])
def test_arrays_of_float_do_not_compile_where_it_takes_double(language, build):
    clock = Spaces.normalized(Bounds("task", {"t": (1e9, 1e9 + 60)}), PLAIN.solution)
    export_c(constant(0.5), clock, Path("policy.h"))
    Path("main.c").write_text(
        '#include "policy.h"\nint main(void){ float t = 1; double x; policy(&t, &x); }'
    )
    with pytest.raises(AssertionError, match=r"takes_arrays_of_double|cannot convert"):
        build("-w", "main.c", language=language)


@pytest.mark.parametrize(("level", "width"), [("-O0", 3), ("-O0", 200), ("-O2", 200)])
def test_the_stack_is_what_the_comment_says(level, width, make_policy):
    boxes = PLAIN.task, Bounds("solution", [(0, 1)] * width)
    rules = [Linear(dict.fromkeys(boxes[1].names[first:], 1), high=1) for first in (0, 1)]
    spaces = Spaces.normalized(*boxes, LinearConstraints(rules, *boxes) if width > 3 else None)
    export_c(
        make_policy("network", PLAIN.task, width, np.random.default_rng(0)), spaces, Path("p.h")
    )
    Path("call.c").write_text('#include "p.h"\nvoid call(float *t, float *x) { p(t, x); }')
    subprocess.run(["gcc", level, "-fstack-usage", "-c", "call.c"], check=True)
    used = sum(int(line.split("\t")[1]) for line in Path("call.su").read_text().splitlines())
    stated = int(re.search(r"(\d+) bytes of stack", Path("p.h").read_text())[1])
    assert used <= stated < 2 * used + 500
