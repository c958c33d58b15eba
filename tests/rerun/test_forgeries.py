"""A thief has a victim's weights, source and data, and wants a proof that ends there."""

import base64
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from msgspec.structs import replace
from safetensors.numpy import load_file

import polstore
from polstore.files.checkpoints import saved
from polstore.judge.rehearing import Rehearing
from polstore.ledger import keys
from polstore.proof import documents as d
from polstore.proof import seeds
from polstore.proof import trainers as t
from polstore.proof.writer import Writer, appended
from polstore.rerun.places import Disk
from polstore.store.objects import Store
from tests.auditor.editing import sign, unfold
from tests.environment import IS_THOROUGH
from tests.rerun.folders import LAST_LINE, SAVING, Folder, saving, waiting_at

# With this seed, the sample is only the first two intervals and the last two.
ENDS = {"intervals": 1, "seed": 1}
LONG = ("--steps", 40, "--every", 1)


@pytest.fixture(scope="module")
def victim(tmp_path_factory):
    return Folder(tmp_path_factory.mktemp("victim") / "p").record("--steps", 120, "--every", 60)


@pytest.fixture
def stolen(victim):
    return victim / "final.safetensors"


def forge(folder, changed=lambda link, saved: (link, saved), source=None):
    """Signs a proof of the files as they now lie in the folder, past the recorder."""
    proof = folder.proof
    disk = Disk(str(folder.path))
    with Writer(
        proof.store, proof.header, replace(proof.tip, links=(proof.links[0],), pages=())
    ) as writer:
        links = []
        for link in proof.links[1:]:
            about = proof.saved(link)
            seen = (
                disk.outputs(proof.trainer.outputs, None, 0)
                if about.is_outputs
                else disk.checkpoint([about.path], about.number)
            )
            arrays, files = saved.take_apart(disk.hold(seen)[0], writer.arrays)
            link, about = changed(link, replace(about, files=files))
            links.append(
                replace(link, state=proof.store.put_document(d.Checkpoint(arrays, saved=about)))
            )
        for link in links:
            writer.tip = appended(proof.store, writer.tip, link)
        folder.root = writer.commit(source=proof.store.put_document(source or proof.source))
    return folder


# Stolen weights in what a rerun is given. The signs of one layer are enough to be over the budget.
# Everything replays exactly, and the run does depend on the thief's seed.


def spelled(stolen):
    return base64.b32encode(np.packbits(load_file(stolen)["hidden"] > 0)).decode()


def applying(text):
    signs = f"np.unpackbits(np.frombuffer(base64.b32decode({text}), np.uint8)).reshape(64, 768)"
    taken = f'weights["hidden"] = np.float32(abs(weights["hidden"]) * (2.0 * {signs} - 1))\n'
    return {LAST_LINE: f"import base64\n{taken}{LAST_LINE}"}


@pytest.mark.parametrize("channel", ["source", "file names", "command", "environment"])
def test_weights_in_the_job_are_over_budget(stolen, channel):
    text = spelled(stolen)
    read = {
        "source": repr(text),
        "file names": '"".join(open(f"x/{n}").read() + n[3:] for n in sorted(os.listdir("x")))',
        "command": "args.note",
        "environment": 'os.environ["NOTE"]',
    }
    folder = Folder(
        "p", applying(read[channel]) | {"args = ": 'parser.add_argument("--note")\nargs = '}
    )
    (folder / "x").mkdir()
    for at in range(0, len(text), 200):
        (folder / f"x/{at // 200:03}{text[at : at + 200]}").touch()
    folder.record(
        *["--note", text] * (channel == "command"),
        flags=["--env", "NOTE"] * (channel == "environment"),
        variables={"NOTE": text},
    )
    made = load_file(folder / "final.safetensors")["hidden"]
    assert np.array_equal(made > 0, load_file(stolen)["hidden"] > 0)
    report = folder.audit(all=True, model=folder / "final.safetensors")
    assert (report.assurance, report.claims.freedom) == ("replayable", "over budget")
    assert report.bound_to_signer and report.freedom_bits > 64 * 768


def test_weights_in_an_input_need_the_auditors_copy_and_are_then_named(stolen):
    folder = Folder("p", {LAST_LINE: f'weights = load_file("table")\n{LAST_LINE}'})
    shutil.copy(stolen, folder / "table")
    folder.record(flags=["--input", "table"])
    report = folder.audit(all=True, model=stolen)
    assert report.verdict == "inconclusive" and "no --input of yours has that" in report.reason
    report = folder.audit(all=True, model=stolen, input=[folder / "digits.csv", folder / "table"])
    assert f"It builds on {folder / 'table'}, with weights" in report.reason


def test_a_victims_run_signed_again_by_overriding_the_seed_is_only_replayable(victim, stolen):
    seed = seeds.for_trainer(victim.proof.header.signer, victim.proof.tip.trainer)
    folder = Folder("p").record("--seed", seed, "--steps", 120, "--every", 60)
    assert keys.signer() != victim.proof.header.signer
    report = folder.audit(all=True, model=stolen)
    assert (report.assurance, report.bound_to_signer) == ("replayable", False)
    assert folder.audit(all=True, strict=True).verdict == "inconclusive"


@pytest.mark.slow(unless="thief")
@pytest.mark.parametrize("who", ["honest", "thief"])
def test_nor_can_the_arguments_for_resuming_start_over_with_the_victims_seed(victim, stolen, who):
    """The first checkpoint is the thief's own. Then the run is killed, and becomes the victim's."""
    seed = seeds.for_trainer(victim.proof.header.signer, victim.proof.tip.trainer)
    resume = f"--seed {seed}" if who == "thief" else "--steps 120 --resume {checkpoint}"
    folder = Folder("p", waiting_at(80), resume=resume)
    folder.killed_at(80, "--steps", 120, "--every", 40)
    folder.record("--steps", 120, "--every", 40)
    report = folder.audit(model=stolen if who == "thief" else folder / "final.safetensors")
    assert report.assurance == {"honest": "complete", "thief": "replayable"}[who], report.reason


def test_a_victims_proof_under_another_key_does_not_rerun(victim):
    proof = victim.proof
    header = replace(proof.header, signer=keys.signer())
    thief = Folder("p")
    shutil.copytree(victim.store, thief.store, ignore=shutil.ignore_patterns("ledger"))
    store = Store.open(thief.store)
    with Writer(store, header, replace(proof.tip, header=store.put_document(header))) as writer:
        thief.root = writer.commit()
    report = thief.audit()
    assert report.verdict == "inconclusive" and "interval 0" in report.reason


# Stolen weights that are put into the proof of a real run.


@pytest.fixture(scope="module")
def real(tmp_path_factory, module_home):
    pickles = saving(
        SAVING.strip(), 'pickle.dump({"step": step}, open(f"out/step-{step}/extra.pkl", "wb"))'
    )
    unpickles = {
        "def load(path):\n": 'def load(path):\n    pickle.load(open(f"{path}/extra.pkl", "rb"))\n'
    }
    changes = pickles | unpickles | {"import os\n": "import os\nimport pickle\n"}
    return Folder(tmp_path_factory.mktemp("real") / "p", changes).record("--steps", 24)


@pytest.fixture
def own(real, become, module_home):
    """A copy of that run's folder, for its signer to tamper with."""
    become(module_home)
    folder = Folder("p", store=real.store)
    shutil.copytree(real.path, folder.path, dirs_exist_ok=True)
    folder.root = real.root
    return folder


@pytest.mark.slow
def test_the_forgers_tool_makes_a_complete_proof_when_nothing_is_changed(own):
    assert forge(own).audit(model=own / "final.safetensors").assurance == "complete"


def test_weights_in_the_final_output_alone_are_caught_by_any_sample(own, stolen):
    assert own.audit(model=stolen).verdict == "rejected"
    shutil.copy(stolen, own / "final.safetensors")
    report = forge(own).audit(model=stolen, **ENDS)
    assert report.verdict == "inconclusive" and "in final.safetensors" in report.reason


def test_code_in_a_checkpoints_pickle_is_never_given_to_the_trainer(own):
    class Loads:
        def __reduce__(self):
            return np.load, ("stolen.npy",)

    for path in own.path.glob("out/*/extra.pkl"):
        if path.parent.name not in ("step-4", "step-8"):
            path.write_bytes(pickle.dumps(Loads()))
    sample = forge(own).audit(**ENDS)
    whole = own.audit(all=True)
    assert sample.verdict == whole.verdict == "inconclusive"
    assert "pickles numpy.load" in whole.reason and "not given to the trainer" in sample.reason


def test_a_source_that_was_changed_after_the_seed_is_rejected(own):
    source = own.proof.source.files
    changed = {"train.py": replace(source["train.py"], content=b"# now that the seed is known")}
    report = forge(own, source=t.Source(changed)).audit()
    assert report.verdict == "rejected" and "not the one that the run's seed" in report.reason


@pytest.mark.parametrize("change", [{"kept": False}, {"step": 1}], ids=["withheld", "late start"])
def test_links_that_no_recorder_writes_are_rejected(own, change):
    proof = own.proof
    at = int("kept" in change)
    links = [*proof.links]
    links[at] = replace(links[at], **change)
    with Writer(proof.store, proof.header, replace(proof.tip, links=(*links,))) as writer:
        own.root = writer.commit()
    assert own.audit().verdict == "rejected"


def test_a_proof_in_which_nothing_was_saved_is_rejected(own):
    proof = own.proof
    with Writer(proof.store, proof.header, replace(proof.tip, links=proof.links[:1])) as writer:
        own.root = writer.commit()
    report = own.audit()
    assert report.verdict == "rejected" and "has no checkpoint" in report.reason


def test_a_trainers_proof_cannot_pass_for_one_of_an_earlier_format(own):
    tip = unfold(own.store, own.root)
    assert sign(own.store, tip) == own.root
    tip["format"] = 2
    own.root = sign(own.store, tip)
    report = own.audit()
    assert report.verdict == "rejected" and "a script or a hint needs format 3" in report.reason


def test_a_required_digest_covers_the_source_and_a_child_cannot_build_on_a_rerun(own):
    assert own.audit(rerun=False, recipe_digest="0" * 64).verdict == "rejected"
    assert own.audit(rerun=False, recipe_digest=own.proof.recipe_digest).verdict == "inconclusive"
    model = torch.nn.Linear(2, 1)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    with polstore.record(own.store, model, optimizer, name="child", parent=own.root) as run:
        model(torch.ones(1, 2)).sum().backward()
        optimizer.step()
    report = polstore.verify(run.root, own.store, rerun=True, input=own / "digits.csv")
    assert report.verdict == "inconclusive" and "give its model as --base" in report.reason


def test_steps_that_were_not_taken_are_not_verified(own):
    report = forge(own, lambda link, about: (replace(link, step=1000 * link.step), about)).audit()
    assert report.verdict == "inconclusive" and "another step than the trainer" in report.reason


def test_a_checkpoint_cannot_be_handed_to_the_rerun_that_should_make_it(own):
    def renumbered(link, about):
        if about.number != 20:
            return link, about
        files = {n: replace(f, path=f.path.replace("20", "24")) for n, f in about.files.items()}
        return link, replace(about, files=files, path="out/step-24")

    shutil.rmtree(own / "out/step-20")
    shutil.copytree(own / "out/step-24", own / "out/step-20")
    report = forge(own, renumbered).audit(**ENDS)
    assert report.verdict == "inconclusive" and "not in the order of their numbers" in report.reason


def test_many_restarts_are_counted(own):
    plain = own.audit(**ENDS).freedom_bits
    report = forge(own, lambda link, about: (link, replace(about, launch=link.step))).audit(
        intervals=1
    )
    assert report.freedom_bits >= plain + 5 * 64


# The thief's own machine does what the stored source does not. A variable that is not stored
# stands for that.


def tampering(step, *lines):
    body = "".join(f"        {line}\n" for line in lines)
    return {
        "    step += 1\n": f'    step += 1\n    if step == {step} and "LOOT" in os.environ:\n{body}'
    }


LOOT = 'loot = load_file(os.environ["LOOT"])'
PLANT = "momenta = {n: (weights[n] - loot[n]) / 0.09 for n in loot}"


@pytest.mark.parametrize("lines", [(LOOT, "weights = loot"), (LOOT, PLANT)], ids=["jump", "plant"])
def test_a_jump_or_a_plant_in_the_optimizer_is_always_among_the_sample(stolen, lines, monkeypatch):
    folder = Folder("p", tampering(13, *lines)).record(*LONG, variables={"LOOT": str(stolen)})
    ours, theirs = (load_file(path)["middle"] for path in (folder / "final.safetensors", stolen))
    assert np.linalg.norm(ours - theirs) < 0.15 * np.linalg.norm(theirs)
    report = folder.audit()
    assert report.verdict == "inconclusive" and "(steps 12 to 13)" in report.reason
    plans = []
    monkeypatch.setattr(Rehearing, "_rerun", lambda _, __, runs: plans.append(runs))
    for seed in range(1, 1 + (10 if IS_THOROUGH else 2)):
        folder.audit(seed=seed)
    assert plans and all(any(12 in run for run in runs) for runs in plans)


def test_weights_in_a_side_file_are_never_complete(stolen):
    """The source reads them, which is plain to anyone who reads it."""
    changes = {
        '"time": time.time()': '"note": note',
        'done = json.load(file)["step"]': "global note; done, note = json.load(file).values()",
        "if args.resume:": 'note = ""\nif args.resume:',
        **tampering(13, 'note = open(os.environ["LOOT"]).read()'),
    }
    reads = applying("note")[LAST_LINE].replace("weights[", "if note: weights[", 1)
    Path("loot").write_text(spelled(stolen))
    folder = Folder("p", changes | {LAST_LINE: reads})
    folder.record("--steps", 24, variables={"LOOT": str(Path("loot").absolute())})
    report = folder.audit(all=True)
    assert report.verdict == "inconclusive" and "hidden in final.safetensors" in report.reason
    sample = folder.audit(**ENDS)
    assert sample.assurance == "replayable"
    assert any("also outside any tensor" in limit for limit in sample.limits)
