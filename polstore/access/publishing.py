"""What a prover publishes beside a model: its signed provenance, and a paragraph for its card."""

import shlex
import textwrap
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
    return {"name": name, "digest": {"blake3": digest}}


def attest(store: Store, root: str, model: str, out: Path) -> str:
    """Raises unless the model is the proof's. Returns in words what it is."""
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
    files = attestations.digests((file := weights.read(model)).published)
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
        inputs += [_named(name, digest)] if digest else []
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


def card(proof: dict[str, Any], location: str) -> str:
    """Markdown, from a proof's summary. It claims no verdict, since that is the reader's to get."""
    options = {"--store": location, "--signer": proof["signer"]}
    if is_on_hub := location.startswith("hf://"):
        where = Address.parse(location)
        options["--model"] = location.removesuffix(f"/{where.path}" if where.path else "")
    given = [f"{name} {shlex.quote(value)}" for name, value in options.items()]
    if trainer := proof["trainer"] or proof["script"]:
        given += ["--rerun", *(f"--input {shlex.quote(i['path'])}" for i in trainer["inputs"])]
    is_explained = trainer or proof["built_from_seed"] or proof["parent"]
    sentences = [
        f"This model has a proof of its training, made with polstore, with the root "
        f"`{proof['root']}`.",
        proof["work"] and proof["work"]["words"],
        "The command below runs the authors' code in a sandbox, on your own copy of each input."
        if trainer
        else "The command below replays a sample of them, and runs none of the authors' code.",
        "It is encrypted, so first ask the authors for a grant." * proof["encrypted"],
        "Add `--model` with the weights that you downloaded." * (not is_on_hub),
        "Add `--base` with any published model that it started from." * (not is_explained),
        "Add `--data` with your own copy of the dataset for a higher assurance." * (not trainer),
    ]
    text = textwrap.fill(" ".join(filter(None, sentences)), 100, break_on_hyphens=False)
    command = " ".join([f"polstore verify {proof['root']}", *given])
    return f"## Proof of training\n\n{text}\n\n```sh\n{command}\n```"
