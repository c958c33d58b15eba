"""`run`: records any trainer."""

import os
import resource
import signal
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from polstore.cli import console
from polstore.cli.console import DEFAULT_STORE, Commands, StoreOption, flag, note, option, say
from polstore.errors import Inconclusive

if TYPE_CHECKING:
    from polstore.doctor.trial import Trial

app = Commands()


def _tell(text: str) -> None:
    note(f"polstore: {text}")


def _exit_as(code: int) -> NoReturn:
    """Exit as the trainer did. A negative code is the signal that killed it, which then kills this
    process too."""
    if code < 0:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if -code != signal.SIGKILL:
            signal.signal(-code, signal.SIG_DFL)
        os.kill(os.getpid(), -code)
    raise typer.Exit(code)


def _conclude(trial: "Trial") -> NoReturn:
    """Print the result of `--check`, and exit with its code."""
    report = trial.report
    if report is None:
        say("The check found no checkpoint to audit.")
        _exit_as(trial.ending.code or Inconclusive.exit_code)
    if not report:
        say(f"The check failed, and an audit would be {report.verdict}: {report.reason}")
        _exit_as(report.exit_code)
    say(f"The check passed. This run can reach the assurance `{report.assurance}`.")
    if report.to_raise:
        say(f"{report.explanations['start']} {report.explanations['freedom']}")
    if report.claims.freedom == "over budget":
        say("A longer run may train more of the values, and so earn a larger budget.")
    for remedy in report.to_raise:
        say(f"To raise it: {remedy.action}")
    say(trial.sampling)
    say("Nothing was stored, and the trial's checkpoints were removed.")
    _exit_as(0)


@app.command(context_settings={"allow_interspersed_args": False})
def run(
    command: Annotated[
        list[str] | None,
        typer.Argument(metavar="-- COMMAND", help="The trainer. {seed} becomes your seed."),
    ] = None,
    inputs: Annotated[
        list[str] | None,
        option(
            "PATH",
            "A file, folder or hf://OWNER/REPO that the trainer reads, and that an auditor has "
            "too. Only digests are stored. May be repeated.",
            "--input",
        ),
    ] = None,
    checkpoints: Annotated[
        str | None,
        option(
            "PATTERN",
            "The files or folders that it saves: {step} for their number, and * for whatever else "
            "varies. Without this, it calls `polstore commit PATH` or `polstore.record`.",
        ),
    ] = None,
    outputs: Annotated[
        list[str] | None,
        option("PATH", "What else it leaves at its end. May be repeated.", "--output"),
    ] = None,
    resume: Annotated[
        str | None, option("ARGS", "What to add to COMMAND so that it goes on from {checkpoint}.")
    ] = None,
    check: Annotated[
        bool,
        flag("--check", "Only train to the second checkpoint, and audit that."),
    ] = False,
    deterministic: Annotated[
        bool, flag("--deterministic", "Have torch choose kernels that repeat.")
    ] = False,
    variables: Annotated[
        list[str] | None,
        option("NAME", "A variable that it reads, to be stored. May be repeated.", "--env"),
    ] = None,
    launcher: Annotated[
        str | None, option("PREFIX", "Start COMMAND through this, such as srun. It is not stored.")
    ] = None,
    name: Annotated[str, option("NAME", "The run's name. [default: default]", "--run")] = "default",
    encrypt: Annotated[bool, flag("--encrypt", "Only those with a grant can read it.")] = False,
    store: StoreOption = DEFAULT_STORE,
) -> None:
    """Run any trainer, and record its source and its checkpoints.

    The root is the last line of stdout, and the exit code is the trainer's. After a kill, the same
    command goes on with the same run.
    """
    from polstore.prover.command.describing import Settings
    from polstore.prover.command.run import Recording

    settings = Settings(
        command=command or (),
        store=store,
        name=name,
        inputs=inputs or (),
        checkpoints=checkpoints,
        outputs=outputs or (),
        resume=resume,
        variables=variables or (),
        launcher=launcher,
        deterministic=deterministic,
        encrypt=encrypt,
    )
    if check:
        from polstore.doctor import trial

        _conclude(trial.check(settings, _tell, console.lines()))
    with Recording(settings, _tell) as recording:
        ending = recording.run()
    if ending.root:
        say(ending.root if ending.has_ended_its_line else f"\n{ending.root}")
    _exit_as(ending.code)
