"""`polstore run` as its user sees it: the terminal, signals, restarts, the source and secrets."""

import os
import pty
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from polstore.proof import seeds
from polstore.prover.command import secrets
from polstore.rerun import inputs
from tests.rerun.folders import COMMAND, LAST_LINE, SAVING, Folder, saving, wait_until, waiting_at

COUNTS_SIGNALS = """
import signal, sys, time
got = []
for number in (signal.SIGINT, signal.SIGUSR1):
    signal.signal(number, lambda number, _: got.append(signal.Signals(number).name))
print("ready", sys.stdin.isatty(), sys.stdout.isatty(), flush=True)
while not got:
    time.sleep(0.01)
time.sleep(0.3)
print(*got)
"""


def test_the_trainers_output_and_exit_code_are_its_own_and_the_root_comes_last():
    ending = 'print("no line end", end=""); print("to stderr", file=os.sys.stderr); exit(7)\n'
    folder = Folder("p", {LAST_LINE: ending})
    result = folder.run()
    assert (result.code, result.out) == (7, f"no line end\n{folder.root}\n")
    assert "to stderr\n" in result.err and "polstore run --check" in result.err
    assert folder.steps == [4, 8, 12] and not folder.proof.tip.final


def test_a_trainer_that_a_signal_kills_ends_the_command_in_the_same_way():
    result = Folder("p").run(command=["sh", "-c", "kill -TERM $$"])
    assert (result.code, result.out) == (-signal.SIGTERM, "")
    assert "nothing was stored" in result.err and "the command has no {seed}" in result.err


@pytest.mark.parametrize("send", [os.kill, os.killpg], ids=["to polstore", "to the group"])
def test_a_signal_reaches_the_trainer_once(send):
    folder = Folder("p")
    process = folder.start(command=[sys.executable, "-c", COUNTS_SIGNALS], start_new_session=True)
    assert process.stdout.readline() == "ready False False\n"
    send(process.pid, signal.SIGUSR1)
    assert folder.finish(process)[:2] == (0, "SIGUSR1\n")


def test_the_trainer_has_the_terminal_and_gets_ctrl_c_once():
    ours, theirs = pty.openpty()
    process = Folder("p").start(
        command=[sys.executable, "-c", COUNTS_SIGNALS],
        stdin=theirs,
        stdout=theirs,
        preexec_fn=lambda: os.login_tty(os.dup(theirs)),
    )
    with open(ours, "r+b", buffering=0) as terminal:
        while not (line := terminal.readline()).startswith(b"ready"):
            pass
        assert line.split() == [b"ready", b"True", b"True"]
        terminal.write(b"\x03")
        assert terminal.readline().removeprefix(b"^C").split() == [b"SIGINT"]
        assert process.wait() == 0
    os.close(theirs)


def test_after_a_kill_the_same_command_goes_on_and_a_changed_one_is_refused():
    folder = Folder("p", waiting_at(8)).killed_at(8)
    refused = folder.run("--steps", 16)
    assert refused.code == 2 and "is at step 8, and began with another command" in refused.err
    source = (folder / "train.py").read_text()
    (folder / "train.py").write_text(f"{source}# edited\n")
    assert "began with another train.py" in folder.run().err
    (folder / "train.py").write_text(source)
    # A pre-empted job comes back on another machine, and its log is new.
    shutil.rmtree(folder / "out")
    (folder / "job.log").write_text("pre-empted\n")
    result = folder.run()
    assert result.code == 0 and "restored out/step-8" in result.err and "going on" in result.err
    proof = folder.proof
    assert [proof.saved(link).launch for link in proof.links[1:]] == [0, 0, 1, 1]
    assert (
        proof.tip.final and folder.audit(model=folder / "final.safetensors").assurance == "complete"
    )


def test_a_start_that_saved_nothing_does_not_fix_the_source():
    folder = Folder("p", {"parser = ": "import helper\nparser = "})
    (folder / "helper.py").write_text("a slip")
    assert folder.run().code == 1
    (folder / "helper.py").write_text("# mended")
    assert folder.record().proof.source.files["helper.py"].content == b"# mended"


@pytest.mark.slow
def test_a_kill_before_the_first_checkpoint_is_known_to_be_whole_keeps_the_seed():
    finds_it = {
        "if args.resume:": 'args.resume = os.path.exists("out") and "out/step-4"\nif args.resume:'
    }
    dies = saving(SAVING.strip(), "if step == 4: time.sleep(0.1); os.kill(os.getpid(), 9)")
    folder = Folder("p", finds_it | dies, resume=None)
    assert folder.run()[:2] == (-9, "")
    (folder / "job.log").write_text("a new file would give a new run another seed")
    assert folder.record().steps == [4, 8, 12]
    seed = seeds.for_trainer(folder.proof.header.signer, folder.proof.tip.trainer)
    plain = Folder("plain")
    subprocess.run([*COMMAND[:3], str(seed)], cwd=plain.path, check=True)
    assert (plain / "final.safetensors").read_bytes() == (folder / "final.safetensors").read_bytes()


@pytest.mark.slow
def test_a_trainer_that_resumes_inexactly_is_complete_when_restarted_where_the_prover_did():
    forgets = {
        "    weights, momenta, step = load(args.resume)": "    weights, _, step = load(args.resume)"
    }
    folder = Folder("p", waiting_at(8) | forgets).killed_at(8).record()
    assert folder.audit().assurance == "complete"


@pytest.mark.slow
def test_a_trainer_that_saves_and_exits_when_told_to_goes_on_too():
    handles = {"parser = ": "import signal\nsignal.signal(15, lambda *_: exit(0))\nparser = "}
    folder = Folder("p", waiting_at(8) | handles)
    process = folder.start(variables={"WAIT": "1"})
    wait_until(lambda: folder.newest_step() == 8)
    process.terminate()
    assert folder.finish(process).code == 0 and not folder.proof.tip.final
    assert folder.record().steps == [4, 8, 12] and folder.proof.tip.final
    assert folder.record().steps == [4, 8, 12]


def test_a_store_that_fails_never_ends_the_trainer_and_the_same_command_finishes_the_proof():
    folder = Folder("p", saving(SAVING.strip(), 'if os.environ.get("WAIT") and step == 8: input()'))
    process = folder.start(variables={"WAIT": "1"}, stdin=subprocess.PIPE)
    wait_until(lambda: folder.newest_step() == 8)
    (folder.store / "tmp").rename(folder.store / "aside")
    (folder.store / "tmp").write_text("in the way")
    process.stdin.write("\n")
    result = folder.finish(process)
    assert result.code == 0 and "run this command again" in result.err
    assert (folder / "final.safetensors").exists() and folder.steps == [4, 8]
    (folder.store / "tmp").unlink()
    assert folder.record().steps == [4, 8, 12] and folder.proof.tip.final


def test_only_what_the_trainer_reads_is_stored_and_the_rest_is_named(cli):
    reads = 'import helper\nopen("table.bin", "rb").read()\nopen("private.yaml").read()\nparser = '
    folder = Folder("p", {"parser = ": reads})
    files = {
        "helper.py": b"# coding: latin-1\r\nRATE = 1  # caf\xe9\r\n",
        "notes.txt": b"nobody reads this\n",
        "table.bin": bytes(9),
        "private.yaml": b"a: 1\n",
        ".gitignore": b"private.*\n",
    }
    for name, content in files.items():
        (folder / name).write_bytes(content)
    subprocess.run([sys.executable, "-m", "py_compile", folder / "helper.py"], check=True)
    result = folder.run(variables={"PRIVATE": "not for the proof", "PYTHONOPTIMIZE": ""})
    assert [*folder.proof.source.files] == ["helper.py", "train.py"]
    for name in ("table.bin", "private.yaml"):
        assert f"the trainer read {name}, which a rerun will not have" in result.err
    shown = cli("show", folder.root, "--store", folder.store, "--source").out
    assert "RATE = 1" in shown and "numpy==" in shown and "PYTHONOPTIMIZE" in shown
    assert "notes" not in shown and "PRIVATE" not in shown
    assert folder.proof.trainer.command[0] == Path(sys.executable).name


def test_what_others_read_once_the_run_is_under_way_is_no_source():
    late = "if step == 8: input(); import evaluation"
    folder = Folder("p", saving(SAVING.strip(), late))
    for name in ("evaluation.py", "diary.txt"):
        (folder / name).write_text("# text")
    process = folder.start(stdin=subprocess.PIPE)
    wait_until(lambda: folder.newest_step() == 8)
    (folder / "diary.txt").read_text()
    process.stdin.write("\n")
    assert folder.finish(process).code == 0
    assert [*folder.proof.source.files] == ["evaluation.py", "train.py"]


@pytest.mark.slow
def test_deterministic_reaches_torch_and_cannot_be_undone_by_benchmark_mode():
    script = (
        "import torch; torch.backends.cudnn.benchmark = True; "
        "print(torch.are_deterministic_algorithms_enabled(), torch.backends.cudnn.benchmark)"
    )
    result = Folder("p").run(command=[sys.executable, "-c", script], flags=["--deterministic"])
    assert result.out == "True False\n"


# Put together here, so that no scanner takes this file for a leak.
TOKEN = "hf_" + "aBcD3fGh" * 5


@pytest.mark.slow(unless="^command|^helper")
@pytest.mark.parametrize(
    ("where", "words"),
    [
        ("command", "the command seems to hold a Hugging Face token"),
        ("variable", "the variable TOKEN seems to hold"),
        ("train.py", "line 1 of train.py seems to hold"),
        ("helper.py", "line 1 of helper.py seems to hold"),
    ],
)
def test_a_secret_is_refused_before_anything_is_stored(where, words):
    folder = Folder("p", {"parser = ": "import helper\nparser = "})
    (folder / "helper.py").write_text("")
    if where.endswith(".py"):
        (folder / where).write_text(f'token = "{TOKEN}"\n{(folder / where).read_text()}')
    result = folder.run(
        command=[*COMMAND, *[TOKEN] * (where == "command")],
        flags=["--env", "TOKEN"] * (where == "variable"),
        variables={"TOKEN": TOKEN},
    )
    assert (result.code, result.out) == (2, "") and words in result.err and TOKEN not in result.err
    assert not folder.store.exists()


@pytest.mark.parametrize(
    ("text", "is_secret"),
    [
        ("-----BEGIN OPENSSH " + "PRIVATE KEY-----", True),
        ("key = 'AKIA" + "ABCDEFGHIJKLMN23'", True),
        ("wandb.login(key='" + "0a1b2c3d4e" * 4 + "')", True),
        ("os.environ['WANDB_API_KEY'] = '" + "0a1b2c3d4e" * 4 + "'", True),
        ("--hub_token " + "x9Yz" * 6, True),
        ("api_key: " + "x9Yz" * 6, True),
        ("postgres://me:" + "hunter22@db/runs", True),
        ('password = "' + 'hunter22"', True),
        ("--eos_token '<|endoftext|>' --pad_token_id 50256", False),
        ("token = os.environ['HF_TOKEN']", False),
        ("token = tokenizer_for_gpt2_with_padding(text)", False),
        ("secret_key=settings.s3_secret_access_key_2", False),
        ("revision = '" + "0a1b2c3d4e" * 4 + "'", False),
        ("https://user:${PASSWORD}@host and tcp://localhost:29500", False),
    ],
)
def test_what_counts_as_a_secret(text, is_secret):
    assert bool(secrets.find(text)) == is_secret


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((), "give the trainer's command"),
        (("--", "no-such-program"), "there is no program no-such-program"),
        (("--input", "absent", "--", "true"), "is no file, and no folder"),
        (("--input", ".", "--", "true"), "an input must not change"),
        (("--checkpoints", "out/{epoch}", "--", "true"), "Write {step} for"),
        (("--", "true", "{checkpoint}"), "belongs in --resume"),
        (("--resume", "'", "--", "true"), "cannot read --resume"),
        (("--env", "NOT_SET", "--", "true"), "names no variable that is set"),
    ],
)
def test_a_slip_is_named_before_the_trainer_starts(cli, arguments, words):
    Path("file").write_text("text")
    result = cli("run", *arguments)
    assert result.code == 2 and words in result.err and not Path(".polstore").exists()


def test_an_input_is_hashed_again_only_where_it_changed(monkeypatch):
    for name in ("a", "b/c", ".cache/ignored"):
        (path := Path("data", name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(name)
    time.sleep(0.05)  # A digest is not kept while a write could still leave the same times.
    first = inputs.read("data")
    hashed = []
    real = inputs._hashed
    monkeypatch.setattr(inputs, "_hashed", lambda path: hashed.append(path.name) or real(path))
    assert inputs.read("data") == first and [*first.listing.files] == ["a", "b/c"] and not hashed
    before = os.stat("data/a")
    Path("data/a").write_text("z")
    os.utime("data/a", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert inputs.read("data").digest != first.digest and hashed == ["a"]
