"""What a prover publishes beside a model: its signed provenance, and a paragraph for its card."""

import shlex
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from polstore.errors import UsageError
from polstore.ledger import attestations, keys
from polstore.ledger.reader import Ledger
from polstore.ledger.statements import format_time
from polstore.overview import work
from polstore.proof.reader import Proof
from polstore.store.backends.hub import Address
from polstore.store.objects import Store

_PROVENANCE = "https://slsa.dev/provenance/v1"


def _named(name: str, digest: str) -> dict[str, Any]:
    """Return an in-toto resource descriptor for something with a BLAKE3 digest."""
    return {"name": name, "digest": {"blake3": digest}}


def attest(store: Store, root: str, model: str, out: Path) -> str:
    """Write the signed provenance of the weights in `model` to `out`.

    Return, in words, how those weights relate to the proof. Raise unless they come from the proof
    and this user is its prover.
    """
    from polstore.auditor.model.search import Search  # Only now, since it loads torch.
    from polstore.files import reading
    from polstore.files.checkpoints import weights
    from polstore.forms import saved
    from polstore.judge.model import Published

    reading.require_apart(out, [model])
    ledger = Ledger.open(store.backend)
    proof = Proof(store, ledger.find(root).statement.root)
    if proof.header.signer != keys.signer():
        raise UsageError(
            f"only its prover, {proof.header.signer}, can attest this proof. An auditor signs a "
            "verdict with `polstore verify --attest FILE`."
        )
    file = weights.read(model)
    files = attestations.digests(file.published)
    inputs = [_named("dataset", dataset.digest) for dataset in proof.datasets]
    if proof.started:
        inputs += [_named(f"input {each.path}", each.listing) for each in proof.started.inputs]
    if proof.trainer:
        index, _, words = saved.find(proof, file, model)
    else:
        published = Published(proof, file, model)
        found = published.confirm(Search(published).run())
        index = found.intervals
        words = found.words
    for name, digest in {"recipe": proof.recipe_digest, "parent": proof.header.parent}.items():
        if digest:
            inputs.append(_named(name, digest))
    predicate = {
        "buildDefinition": {
            "buildType": "urn:polstore:training:v1",
            "externalParameters": {
                "run": proof.header.name,
                "root": proof.root,
                "step": proof.links[index].step,
                "model": words,
                "work": work.of(proof.up_to(index)).to_dict(),
            },
            "resolvedDependencies": inputs,
        },
        "runDetails": {
            "builder": {"id": attestations.identity()},
            "metadata": {
                "invocationId": proof.root,
                "finishedOn": format_time(proof.entry(ledger).statement.time),
            },
            "byproducts": [_named("proof", proof.root)],
        },
    }
    attestations.write(out, files, _PROVENANCE, predicate)
    return words


def _verify_command(proof: dict[str, Any], location: str) -> str:
    """Return the `polstore verify` command that a reader of the card runs."""
    options = {"--store": location, "--signer": proof["signer"]}
    if location.startswith("hf://"):
        where = Address.parse(location)
        options["--model"] = location.removesuffix(f"/{where.path}") if where.path else location
    words = [f"polstore verify {proof['root']}"]
    words += [f"{name} {shlex.quote(value)}" for name, value in options.items()]
    if trainer := proof["trainer"] or proof["script"]:
        words.append("--rerun")
        words += [f"--input {shlex.quote(each['path'])}" for each in trainer["inputs"]]
    return " ".join(words)


def _card_sentences(proof: dict[str, Any], location: str) -> Iterator[str]:
    trainer = proof["trainer"] or proof["script"]
    yield (
        "This model has a proof of its training, made with polstore, with the root "
        f"`{proof['root']}`."
    )
    if proof["work"] and proof["work"]["words"]:
        yield proof["work"]["words"]
    if trainer:
        yield (
            "The command below runs the authors' code in a sandbox, on your own copy of each input."
        )
    else:
        yield "The command below replays a sample of its steps, without the authors' code."
    if proof["encrypted"]:
        yield "It is encrypted, so first ask the authors for a grant."
    if not location.startswith("hf://"):
        yield "Add `--model` with the weights that you downloaded."
    if not (trainer or proof["built_from_seed"] or proof["parent"]):
        yield "Add `--base` with any published model that it started from."
    if not trainer:
        yield "Add `--data` with your own copy of the dataset for a higher assurance."


def card(proof: dict[str, Any], location: str) -> str:
    """Return a Markdown section for a model's card, which says how to verify its proof.

    `proof` is the result of `summary`, and `location` is its store. The text claims no verdict,
    since readers should get their own.
    """
    command = _verify_command(proof, location)
    text = textwrap.fill(" ".join(_card_sentences(proof, location)), 100, break_on_hyphens=False)
    return f"## Proof of training\n\n{text}\n\n```sh\n{command}\n```"
