"""Write the fixtures of release 7d702f5: `python tests/release/make_fixtures.py`.

Run it only with that release installed. Fixtures made by later code would prove nothing, so it
refuses to replace a folder that exists.
"""

import gzip
import io
import json
import shutil
import tempfile
from pathlib import Path

import describing
import numpy as np
import playing
import torch
from playing import BLANKS, EXCERPT, FOLDER, OTHER_RATE, RATE

import allpole
from allpole import fitting, models

DYNAMICS = {"threshold_db": -22, "ratio": 5, "attack_ms": 3, "rms_ms": 1.5, "makeup_db": 2.5}
SLOW_AND_TONE = {
    "slow_mix": 0.3,
    "slow_attack_ms": 20,
    "slow_release_ms": 120,
    "highpass_hz": 40,
    "shelf_hz": 300,
    "shelf_db": -2,
}
PHASER = {
    "rate_hz": 7,
    "sweep_hz": (150, 1800, 700),
    "phase_cycles": 0.2,
    "feedback": 0.6,
    "loop_highpass_hz": 70,
    "loop_delay_samples": 0.4,
    "dry_gain": 0.45,
    "loop_gain": 0.1,
    "wet_gain": -0.55,
    "highpass_hz": 25,
    "shelf_hz": (200, 2500),
    "shelf_gain": (1.2, 0.7),
}


class Filters(torch.nn.Module):
    def forward(self, x, b, a):
        y = allpole.forward(x, a, hop=20)
        y = allpole.fir(y, b, hop=20, interpolation="hold")
        return allpole.smooth(allpole.iir(y, b, a, hop=20), 0.4, 0.05)


def compressor(form, dtype, **changes):
    settings = DYNAMICS | ({} if form == "frequency-sampling" else {"release_ms": 35})
    if form == "default":
        count = len(models.Compressor(RATE).taps)
        settings |= SLOW_AND_TONE | {"taps": 0.9 * (-0.3) ** np.arange(count)}
    model = models.Compressor(
        RATE, form=form, inverted=True, dtype=getattr(torch, dtype), **settings | changes
    )
    model.offset_samples = 5 if form == "default" else -3
    return model


def make_modules():
    modules = {name: build() for name, build in BLANKS.items()}
    for form in ("default", "paper", "frequency-sampling"):
        for dtype in ("float32", "float64"):
            modules[f"compressor-{form}-{dtype}"] = compressor(form, dtype)
    modules["compressor-rows"] = compressor("default", "float64", ratio=[3, 8], attack_ms=[1, 6])
    modules["phaser"] = models.Phaser(RATE, stages=6, **PHASER)
    modules["phaser-drift"] = models.Phaser(
        RATE, stages=2, drift_cycles=(0.02, 0.1, -0.05, 0.2), drift_step_s=0.03, **PHASER
    )
    lfo = {"rate_hz": 6, "phase_radians": 0.7, "sigma": 0.9, "amplitude": 1.8}
    paper = modules["phaser-paper"] = models.PaperPhaser(
        RATE, hop_ms=5, depth=0.6, bias=-0.2, through_gain=0.8, feedback=0.4, **lfo
    )
    paper.biquad_b.copy_(torch.tensor([0.8, 0.2, -0.1]))
    paper.raw_biquad_a.copy_(torch.tensor([-0.3, 0.2]))
    for name, offset in {"phaser": -4, "phaser-drift": 7, "phaser-paper": 2}.items():
        modules[name].offset_samples = offset
    return modules


def make_input():
    """Bursts of a tone in noise, in values that float32 holds exactly."""
    n = np.arange(2000)
    wave = 0.5 * np.sin(0.17 * n) + 0.2 * np.random.default_rng(0).standard_normal((2, len(n)))
    return (wave * np.where(n % 330 < 170, 1, 0.05)).astype(np.float32)


def store(name, value):
    stream = io.BytesIO()
    torch.save(value, stream)
    (FOLDER / f"{name}.pt.gz").write_bytes(gzip.compress(stream.getvalue(), mtime=0))


def store_modules(modules, x):
    for name, module in modules.items():
        store(f"{name}.whole", module)
        store(f"{name}.weights", module.state_dict())
        yield f"module/{name}", playing.play(module, x)
        if hasattr(module, "render"):
            yield f"offset/{name}", np.array(module.offset_samples)
    loss = fitting.STFTLoss(x[0, :EXCERPT])
    store("stft-loss", loss)
    yield "stft-loss", loss(x[1, :EXCERPT])


def store_files(modules, x, scratch):
    modules = modules | {
        "compressor": modules["compressor-default-float64"],
        "compressor-paper": modules["compressor-paper-float64"],
    }
    for name in playing.EFFECT_FILES + playing.LINE_FILES:
        models.save(modules[name], FOLDER / f"{name}.json")
    states = {}
    for name in playing.EFFECT_FILES:
        effect = models.load(FOLDER / f"{name}.json")
        for rate in (RATE, OTHER_RATE):
            yield f"file/{name}/{rate}", effect.render(x[0], sample_rate=rate)
            yield f"apply/{name}/{rate}", playing.apply(name, x[0, :1000].numpy(), rate, scratch)
        _, states[name] = effect(x[:, :EXCERPT], return_state=True)
        yield f"stream/{name}", playing.stream_on(effect, x, states[name])
    store("states", states)
    for name in playing.LINE_FILES:
        yield f"file/{name}", models.load(FOLDER / f"{name}.json")()
        yield f"render/{name}", playing.render(name, scratch)


def store_encoders_and_values(modules, x, scratch):
    biquad = models.AcidSynth(RATE, filter="biquad", hop=50)
    models.SynthEncoder(biquad, width=1).save(FOLDER / "encoder-saved.pt")
    notes = fitting.NoteSet(
        x[:, :EXCERPT].reshape(4, -1).float(), torch.linspace(80, 200, 4), torch.full((4,), 0.02)
    )
    checkpoint = FOLDER / "encoder-checkpoint.pt"
    training = fitting.train_encoder(
        BLANKS["encoder"](), notes, steps=2, checkpoint=checkpoint, **playing.TRAINING
    )
    for name in playing.ENCODER_FILES:
        yield f"file/{name}", playing.play(models.SynthEncoder.load(FOLDER / f"{name}.pt"), x)

    patch = models.Patch(110.0, 0.3, torch.tensor([[900.0, 3.0]]), 0.8, 1.2, 0.6, 1.5, 0.7, 0.1)
    # The given pitch is wrong, so that the fit holds a correction.
    synth_fit = fitting.fit_synth(
        models.AcidSynth(RATE)(patch, 2400), RATE, [(0, 0.3, 48)], steps=2
    )
    assert synth_fit.corrections
    a = np.array([-1.2, 0.7])
    values = [
        fitting.EffectFit(modules["phaser"], 0.01, 0.02, 0.3, None, -4, ("A remark.",), True),
        synth_fit,
        patch,
        fitting.Note(0.25, 0.5, 45.5),
        modules["line-biquad"].notes[0],
        notes,
        training,
        allpole.stability(a),
        allpole.adjoint(np.ones(4), a, allpole.forward(np.ones(4), a)),
    ]
    values = {type(value).__name__: value for value in values}
    store("values", values)
    (FOLDER / "values.json").write_text(json.dumps(playing.plain(values)) + "\n")
    yield "value/SynthFit", synth_fit.model()
    resumed = playing.resume(shutil.copy(checkpoint, scratch))
    yield "resumed", np.array(list(resumed.validation_mss.values()), np.float32)


def store_programs(modules, x):
    sources = [Filters(), modules["compressor-default-float64"]]
    for name, module in zip(playing.PROGRAMS, sources, strict=True):
        inputs = playing.program_inputs(name, x)
        program = torch.export.export(module, inputs)
        for node in program.graph.nodes:
            node.meta.pop("stack_trace", None)  # It holds the paths of the source files.
        stream = io.BytesIO()
        torch.export.save(program, stream)
        (FOLDER / f"{name}.pt2.gz").write_bytes(gzip.compress(stream.getvalue(), mtime=0))
        yield name, module(*inputs)


def main():
    FOLDER.mkdir()
    torch.manual_seed(0)
    sounds = {"input": make_input()}
    x = torch.from_numpy(sounds["input"]).double()
    with torch.no_grad():
        modules = make_modules()
    with tempfile.TemporaryDirectory() as scratch:
        with torch.no_grad():
            sounds.update(store_modules(modules, x))
            sounds.update(store_files(modules, x, Path(scratch)))
        sounds.update(store_encoders_and_values(modules, x, Path(scratch)))
    sounds.update(store_programs(modules, x))
    sounds = {name: torch.as_tensor(sound).detach().numpy() for name, sound in sounds.items()}
    assert all(np.isfinite(sound).all() and sound.any() for sound in sounds.values())
    np.savez_compressed(FOLDER / "sounds.npz", **sounds)
    interface = {
        "modules": {name: describing.describe_module(name) for name in describing.MODULES},
        "commands": describing.describe_commands(),
    }
    (FOLDER / "interface.json").write_text(json.dumps(interface, indent=1) + "\n")


if __name__ == "__main__":
    main()
