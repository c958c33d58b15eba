"""Keys, and what they give or sign: key show, grant and data."""

from pathlib import Path
from typing import Annotated

import typer

from polstore.cli.console import (
    DEFAULT_STORE,
    Commands,
    JsonOption,
    RootArgument,
    StoreOption,
    flag,
    note,
    note_push_again,
    say,
    say_json,
    say_table,
)
from polstore.cli.paths import OutputOption, read_small, write_or_print

app = Commands()
key = Commands(no_args_is_help=True, help="Your public keys.")
data = Commands(no_args_is_help=True, help="A dataset's digest, and its provider's signature.")
app.add_typer(key, name="key")
app.add_typer(data, name="data")

DataArgument = Annotated[
    Path, typer.Argument(metavar="FILE", help="The dataset, as `verify --data` takes it.")
]


@key.command("show")
def key_show(
    store: StoreOption = DEFAULT_STORE,
    as_json: JsonOption = False,
    pem: Annotated[
        bool, flag("--pem", "Print only `signer`, as PEM, for cosign and the like.")
    ] = False,
) -> None:
    """Print your public keys, and the store's log key if there is a store.

    Auditors give `signer` to --signer and `log` to --log-key. A prover needs your `recipient` to
    grant you an encrypted proof. Those who trust your clock give `cosigner` to --cosigner.
    """
    from polstore.access.sharing import public_keys
    from polstore.ledger.keys import as_pem

    keys = public_keys(store)
    if pem:
        say(as_pem(str(keys["signer"])))
    elif as_json:
        say_json(keys)
    else:
        say_table((name, value) for name, value in keys.items() if value)
        if keys["log"]:
            note("`log` is that store's key. The others are your own.")


@app.command()
def grant(
    root: RootArgument,
    to: Annotated[
        str,
        typer.Option(metavar="RECIPIENT", help="The `recipient` from the auditor's `key show`."),
    ],
    store: StoreOption = DEFAULT_STORE,
) -> None:
    """Let an auditor read an encrypted run. This cannot be taken back."""
    from polstore.access.sharing import grant
    from polstore.store.objects import Store

    proof = grant(Store.open(store), root, to)
    say(f"Granted {proof.root} and every other root of its run, past and future.")
    if parent := proof.header.parent:
        note(f"An audit also reads its parent. If that is encrypted, grant {parent} too.")
    note_push_again()


@data.command()
def digest(file: DataArgument) -> None:
    """Print a dataset's digest, as `show` and `verify` name it."""
    from polstore.access.sharing import dataset_digest

    say(dataset_digest(file))


@data.command()
def sign(file: DataArgument, output: OutputOption = None) -> None:
    """Sign a dataset's digest as its provider, for a prover to attach."""
    from polstore.access.sharing import dataset_digest
    from polstore.proof import endorsements

    write_or_print(output, endorsements.sign(dataset_digest(file)) + b"\n")


@data.command()
def attach(
    root: RootArgument,
    signature: Annotated[Path, typer.Argument(metavar="SIGNATURE", help="From `data sign`.")],
    store: StoreOption = DEFAULT_STORE,
) -> None:
    """Keep a provider's signature with a proof. It serves `verify --data-signer`."""
    from polstore.proof import endorsements
    from polstore.proof.reader import Proof
    from polstore.store.objects import Store

    raw = read_small(signature)
    proof = Proof.find(Store.open(store), root)
    with proof.store.backend.lease():
        found = endorsements.attach(proof, raw)
    say(f"Attached the signature of {found.signer} on the dataset {found.dataset}.")
    note_push_again()
