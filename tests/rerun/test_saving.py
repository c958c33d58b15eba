"""However a trainer saves, no checkpoint is stored torn, and an audit finds each stored one."""

import sys

import pytest

from tests.rerun.folders import COMMAND, Folder, saving

# Each leaves its checkpoint torn for longer than the recorder waits for quiet.
HELPERS = {
    "def load(": """def slowly(path, content, mode="wb"):
    os.makedirs(os.path.dirname(path), exist_ok=True)
    with open(path, mode, buffering=0) as file:
        file.write(content[: len(content) // 2])
        time.sleep(0.06)
        file.write(content[len(content) // 2 :])


def ranks(folder, state):
    for rank, tensors in enumerate(state):
        slowly(f"{folder}/rank{rank}.safetensors", as_bytes(tensors))
        time.sleep(0.06)


def load(""",
    "import time\n": "import shutil\nimport threading\nimport time\n",
    "load_file, save_file": "load_file, save as as_bytes, save_file",
}
REST = "time.sleep(0.15)"
STYLES = {
    "one file, overwritten": (
        "out/last.safetensors",
        ['slowly("out/last.safetensors", as_bytes(weights))', REST],
    ),
    "one file, overwritten at its full length": (
        "out/last.safetensors",
        ['slowly("out/last.safetensors", as_bytes(weights), "r+b" if step > 1 else "wb")', REST],
    ),
    "a folder, overwritten": ("out/last", ['ranks("out/last", [weights, momenta])', REST]),
    "renamed into place": (
        "out/step-{step}",
        ['ranks("out/tmp", [weights, momenta])', 'os.rename("out/tmp", f"out/step-{step}")'],
    ),
    "several ranks": ("out/step-{step}", ['ranks(f"out/step-{step}", [weights, momenta])']),
    "a file for each rank": (
        "out/{step}-rank*.safetensors",
        [
            "for rank, own in enumerate([weights, momenta]):",
            '    slowly(f"out/{step}-rank{rank}.safetensors", as_bytes(own)); time.sleep(0.06)',
        ],
    ),
    "asynchronously": (
        "out/step-{step}",
        [
            'state = f"out/step-{step}", [dict(weights), dict(momenta)]',
            "threading.Thread(target=ranks, args=state).start(); time.sleep(0.1)",
        ],
    ),
}


@pytest.mark.slow(unless="file, overwritten]|renamed|several|asynch")
@pytest.mark.parametrize("style", STYLES)
def test_every_stored_checkpoint_is_one_that_the_trainer_finished(style):
    pattern, lines = STYLES[style]
    folder = Folder("p", saving(*lines) | HELPERS, checkpoints=pattern, resume=None, output=None)
    folder.record("--steps", 4, "--every", 1)
    proof = folder.proof
    files = {len(proof.saved(link).files) for link in proof.links[1:]}
    assert files == {1 if "one file" in style else 2} and proof.intervals >= 2
    if "{step}" in pattern:
        assert folder.steps == [1, 2, 3, 4]
    # A rerun gives only whole checkpoints, and these were compared with them.
    report = folder.audit()
    assert report.assurance == "complete", report.reason


def test_checkpoints_that_are_deleted_faster_than_they_are_stored_only_make_intervals_longer():
    lines = (
        'save(f"out/step-{step}")',
        'shutil.rmtree(f"out/step-{step - 1}", ignore_errors=True)',
        'time.sleep(0.08 * (step % 20 < 3 and "WAIT" in os.environ))',
    )
    folder = Folder("p", saving(*lines) | {"import time\n": "import shutil\nimport time\n"})
    # The rerun does not wait at all, so each checkpoint is there for a millisecond.
    folder.record("--steps", 100, "--every", 1, variables={"WAIT": "1"})
    assert 3 <= len(folder.steps) < 100 and folder.steps[-1] == 100
    report = folder.audit(all=True)
    assert report.assurance == "complete", report.reason


@pytest.mark.slow
@pytest.mark.parametrize("turn", range(10))
def test_a_rerun_is_held_until_each_save_of_a_quick_trainer_has_been_seen(turn):
    quick = saving('np.savez("out/last.npz", **weights)') | {
        "args = ": 'os.makedirs("out", exist_ok=True)\nargs = '
    }
    folder = Folder("p", quick, checkpoints="out/last.npz", resume=None, output=None)
    report = folder.record("--steps", 30, "--every", 1).audit()
    assert report.assurance == "complete", report.explanations


def test_what_a_killed_trainer_leaves_half_written_is_not_stored():
    dies = "if step == 12: os.truncate(f'out/step-{step}/state.json', 9); os.kill(os.getpid(), 9)"
    folder = Folder("p", saving('save(f"out/step-{step}")', dies))
    assert folder.run().code == -9 and folder.steps == [4, 8]


LOOP = f"""
for steps in 4 8 12; do
    {" ".join(["python", *COMMAND[1:]])} --steps $steps $resume
    rm -rf last; mv out/step-$steps last; resume="--resume last"
    polstore commit last >/dev/null || exit
done
"""


@pytest.mark.slow
def test_a_shell_loop_commits_with_just_the_path_and_reaches_complete():
    folder = Folder("p", checkpoints=None, resume=None).record(command=["sh", "-c", LOOP])
    assert folder.steps == [1, 2, 3]
    report = folder.audit(model=folder / "last/model.safetensors")
    assert report.assurance == "complete", report.reason


def test_commit_refuses_what_is_torn_or_holds_no_tensors():
    script = "head -c 999 final.safetensors > cut.safetensors; polstore commit cut.safetensors"
    script = f"{sys.executable} train.py; {script}; polstore commit train.py"
    result = Folder("p", checkpoints=None).run(command=["sh", "-c", script])
    assert result.code == 2 and "cut.safetensors is not whole" in result.err
    assert "train.py holds no tensors" in result.err and result.out == ""
