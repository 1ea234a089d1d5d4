"""A slide's crossfade in the engine: as in Python, and on slides from the keyboard too."""

from functools import partial

import numpy as np
import pytest

from allpole.models import save
from support.compressor_takes import esr
from support.export_hosts import as_script, compile_host, export, needs_compiler, own_notes, play
from support.export_hosts.random_models import line
from support.synth_lines import RATE, click_db, mismatched_slide

pytestmark = [needs_compiler, pytest.mark.slow, pytest.mark.xdist_group("crossfade")]

LINES = {"cut": mismatched_slide(0), "faded": mismatched_slide(0.01)}
for seed in range(6):
    LINES[f"random_{seed}"] = drawn = line(np.random.default_rng(seed), seed)
    drawn.crossfade_s = (0.0031, 0.05, 0.4)[seed % 3]  # Some outlast a note, and its ringing.


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, includes, cases = tmp_path_factory.mktemp("crossfades"), "", ""
    for name, model in LINES.items():
        save(model, folder / f"{name}.json")
        export(folder / f"{name}.json", folder / f"{name}.hpp")
        includes += f'#include "{name}.hpp"\n'
        cases += f'if (name == "{name}") use(allpole::make_{name}(rate));\n'
    function = "template <class Use> void with_model(std::string name, double rate, Use use)"
    (folder / "models.hpp").write_text(f"{includes}{function} {{\n{cases}}}\n")
    return partial(play, compile_host("driver.cpp", folder, f"-I{folder}", "-Wall", "-Werror"))


@pytest.mark.parametrize("name", LINES)
def test_a_line_played_by_its_own_notes_equals_its_render(name, run):
    model = LINES[name]
    y, _ = run(name, model.sample_rate, as_script(own_notes(model), model.length))
    assert esr(y[0], model().numpy()) < 1e-16


def test_a_slide_from_the_keyboard_does_not_click(run):
    script = ["midi 144 69 100", RATE // 10, "midi 144 74 100", RATE // 10]
    assert click_db(run("cut", RATE, script)[0][0], 0.1) > 10
    assert click_db(run("faded", RATE, script)[0][0], 0.1) < 1
