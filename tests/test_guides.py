"""Runs the commands of the README and the guides, and follows the links of all the docs.

Blocks marked `sh` are run here. The two marked `bash` are not: one is `make demo` and `make test`,
and tests/rerun/test_frameworks.py runs the other, which downloads a model.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from polstore.doctor.samples import SAMPLES
from tests.environment import IS_THOROUGH, PROJECT, tool
from tests.rerun.folders import require_sandbox
from tests.servers import Authority, s3_url

GUIDES = PROJECT / "docs" / "guides"
PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").rglob("*.md"))]


def commands_in(page):
    blocks = re.findall(r"```sh\n(.*?)```", page.read_text(), re.S)
    return "".join(blocks).replace("\\\n", "").splitlines()


@pytest.fixture
def follow(cli, monkeypatch):
    """Runs commands as one shell would, and returns the first line that each `verify` printed.

    A plain `polstore` command runs in this process, which saves it the seconds to import torch.
    """
    shutil.copytree(PROJECT / "examples", "examples", ignore=_all_but_scripts)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")

    def shell(command):
        done = subprocess.run(["bash", "-eo", "pipefail", "-c", command], capture_output=True)
        assert done.returncode == 0, f"{command}\n{done.stdout.decode()}{done.stderr.decode()}"
        return done.stdout.decode()

    def run(commands):
        verdicts = []
        for command in commands:
            if command.startswith("cd "):
                monkeypatch.chdir(command.removeprefix("cd "))
            elif assigned := re.match(r"(?:export )?(\w+)=", command):
                monkeypatch.setenv(assigned[1], shell(f'{command}\nprintf %s "${assigned[1]}"'))
            elif command.startswith("polstore ") and ">" not in command:
                result = cli(*shell(f"printf '%s\\n' {command}").splitlines()[1:])
                assert result.code == 0, f"{command}\n{result.out}{result.err}"
                if command.startswith("polstore verify"):
                    verdicts.append(result.out.splitlines()[0])
            else:
                shell(command)
        return verdicts

    return run


def _all_but_scripts(folder, names):
    return [name for name in names if not name.endswith(".py")]


def assurances(verdicts):
    return [re.match(r"verified: assurance (\w+)", line)[1] for line in verdicts]


def test_the_readme_and_the_guides_that_go_on_from_it(follow, hub, monkeypatch, become):
    tool("cosign")
    (first,) = follow(commands_in(PROJECT / "README.md"))
    assert assurances([first]) == ["complete"] and "The recipe is standard" in first

    bucket = s3_url(monkeypatch)
    with Authority(Path("tsa").absolute()) as authority:
        monkeypatch.setenv("TSA_URL", authority.url)
        shutil.copy(authority.certificate, "tsa-root.pem")
        commands = commands_in(GUIDES / "publishing.md")
        verdicts = follow(each.replace("s3://bucket/proofs", bucket) for each in commands)
    assert assurances(verdicts) == ["replayable"]

    become("auditor")
    verdicts = follow(commands_in(GUIDES / "auditing.md"))
    assert assurances(verdicts) == ["complete", "complete", *["replayable"] * 3]
    assert Path("report.html").exists()


def test_the_guide_to_recording(follow, monkeypatch):
    require_sandbox()
    if not IS_THOROUGH:
        for name in [*SAMPLES][1:]:
            monkeypatch.delitem(SAMPLES, name)
    verdicts = follow(["cd examples", *commands_in(GUIDES / "recording.md")])
    assert assurances(verdicts) == ["complete", "complete"]


def test_no_block_of_commands_is_left_unrun():
    texts = {page.name: page.read_text() for page in (PROJECT / "README.md", *GUIDES.iterdir())}
    assert {name for name, text in texts.items() if "```sh" in text} == {
        "README.md",
        "recording.md",
        "publishing.md",
        "auditing.md",
    }
    others = {name: text.count("```bash") for name, text in texts.items() if "```bash" in text}
    assert others == {"README.md": 1, "recording.md": 1}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(PROJECT)))
def test_every_link_leads_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            slugs = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
            assert anchor in slugs, f"{path}#{anchor}"
