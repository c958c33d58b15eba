"""Single checks of the judge, each against a proof that has just that fault."""

import base64
import math
from pathlib import Path

import pytest
import torch
from msgspec.structs import replace

import polstore
from polstore.auditor import audit
from polstore.errors import Inconclusive
from polstore.files.datasets import sources
from polstore.files.datasets.conversions import Column
from polstore.judge import memory
from polstore.judge.evidence import Disorder
from polstore.judge.model import Match
from polstore.judge.survey import Survey
from polstore.judge.tables import TableReading, rows_of
from polstore.ledger import statements
from polstore.options import Options
from polstore.proof import documents as d
from polstore.proof import endorsements
from polstore.proof.data import LocalRows
from polstore.proof.reader import Proof
from polstore.recipe.start.constructor import is_close
from polstore.recipe.state.tensors import to_raw
from polstore.store.objects import Store
from tests.auditor.editing import edited, passes
from tests.models import digits, loss_fn, mlp, sgd, train


@pytest.fixture(scope="module")
def honest(tmp_path_factory):
    store = tmp_path_factory.mktemp("checks") / "store"
    return train(store)[0], store


@pytest.fixture
def outcome(honest, become, module_home):
    """The verdict and its reason, once the prover has changed the proof and signed it again."""
    become(module_home)

    def of(change, proof=honest, **options):
        report = polstore.verify(*edited(proof, change), **{"all": True, "seed": 0} | options)
        return f"{report.verdict}: {report.reason}"

    return of


def constructor(tip):
    return tip["header"]["starts"][0]


def another_nonce(tip):
    constructor(tip)["nonce"] += 1


def test_an_entry_by_another_key_than_the_proof_names(outcome):
    def change(tip):
        tip["header"]["signer"] = "ed25519:" + "ab" * 32

    assert outcome(change).startswith("rejected: the proof belongs to ed25519:abab")


def test_an_entry_that_claims_more_steps(outcome, monkeypatch):
    make = statements.make_entry
    monkeypatch.setattr(statements, "make_entry", lambda key, s: make(key, replace(s, step=99)))

    def change(tip):
        tip["header"]["name"] = "renamed"

    assert outcome(change).startswith("rejected: the ledger's entry gives another run")


def test_a_start_from_another_nonce_is_forged_unless_torch_draws_otherwise(outcome):
    def elsewhere(tip):
        another_nonce(tip)
        constructor(tip)["generator"] = "0" * 16

    assert "rejected: model/1." in outcome(another_nonce)
    assert outcome(elsewhere).startswith("inconclusive") and "does not draw" in outcome(elsewhere)


def test_a_portable_start_is_the_same_everywhere(outcome):
    def elsewhere(tip):
        another_nonce(tip)
        constructor(tip)["generator"] = "0" * 16

    root, _ = train("store", portable=True, epochs=1)
    assert "rejected: model/1." in outcome(elsewhere, (root, "store"))


def test_one_rare_value_may_be_off_but_not_without_bounds():
    built = torch.randn(200_000)
    assert is_close(built, built.index_fill(0, torch.tensor(0), 5.0))
    assert not is_close(built, built.index_fill(0, torch.tensor(0), 1e30))


def test_a_made_up_loss_in_the_log(outcome):
    def change(tip):
        for each in passes(tip):
            each["loss"] = 0.001

    assert "but the log says 0.001" in outcome(change)


@pytest.mark.filterwarnings("ignore")
def test_weights_that_are_not_finite_verify_neither_at_the_end_nor_in_a_replay():
    model = polstore.build(mlp)
    optimizer = sgd(model)
    options = {"every": 2, "self_check": False}
    with polstore.record("store", model, optimizer, loss_fn, **options) as run:
        for step in range(4):
            images, labels = digits()[:50]
            optimizer.zero_grad()
            run.loss((images * (math.nan if step == 3 else 1), labels)).backward()
            optimizer.step()
    report = polstore.verify(run.root, "store", all=True)
    assert report.verdict == "inconclusive" and "the last checkpoint's" in report.reason
    assert "weights that are NaN or infinite" in report.intervals[-1].reason


def test_a_model_in_eight_bits_could_be_many(honest):
    weights = polstore.mount(honest[1]).state_dict(honest[0])
    torch.save({name: each.to(torch.float8_e4m3fn) for name, each in weights.items()}, "model.pt")
    report = polstore.verify(*honest, model="model.pt")
    assert report.verdict == "inconclusive" and "So few digits" in report.reason


def test_the_papers_rule_needs_every_checkpoint():
    root, _ = train("store", keep_every=2)
    report = polstore.verify(root, "store", policy="paper", delta=1.0)
    assert report.verdict == "inconclusive" and "paper" in report.reason


def test_a_recipe_that_is_code_needs_the_auditors_copy():
    report = polstore.verify(train("store", capture=False)[0], "store")
    assert report.verdict == "inconclusive" and "was not captured as data" in report.reason


def test_a_proof_without_steps(outcome):
    def change(tip):
        del tip["links"][1:]

    assert outcome(change).startswith("inconclusive: there is nothing to replay")


@pytest.fixture
def proof(honest):
    return Proof(Store.open(honest[1]), honest[0])


def last_pass(proof):
    return proof.log(proof.intervals - 1).steps[-1].passes[0]


def test_a_proof_that_begins_after_step_zero(proof):
    survey = Survey(proof, proof.recipe)
    assert survey.unbroken()
    proof.links = [replace(proof.links[0], step=1), *proof.links[1:]]
    with pytest.raises(Inconclusive, match="begins at step 1"):
        survey.unbroken()


def test_a_batch_that_reaches_past_its_epochs_end_is_not_in_the_seeded_order(proof):
    survey = Survey(proof, proof.recipe)
    assert survey.fed(Options(), None, "", has_script=False).disorder is None
    last = last_pass(proof)
    source = replace(last.batch.source, epoch=2, offset=199)
    survey._follow(replace(last, batch=replace(last.batch, source=source)))
    assert survey.fed(Options(), None, "", has_script=False).disorder == Disorder.REPEATED


def test_the_order_of_two_datasets_ties_nothing_to_the_signer():
    model = polstore.build(mlp)
    optimizer = sgd(model)
    with polstore.record("store", model, optimizer, loss_fn) as run:
        for rows in (200, 100):
            for batch in run.batches(digits(rows), 25):
                optimizer.zero_grad()
                run.loss(batch).backward()
                optimizer.step()
    proof = Proof(Store.open("store"), run.root)
    fed = Survey(proof, proof.recipe).fed(Options(), None, "", has_script=False)
    assert len(fed.datasets) == 2 and fed.disorder is None and not fed.ties_to_signer


def test_data_is_known_only_if_there_are_batches_and_all_are_its_rows(proof, become):
    become("a provider")
    endorsements.attach(proof, endorsements.sign(proof.datasets[0].digest))
    own = LocalRows([*map(to_raw, digits().tensors)])
    survey = Survey(proof, proof.recipe)
    asked = Options(data_signer=polstore.signer())

    def known():
        fed = survey.fed(asked, own, "", has_script=False)
        return fed.is_own, fed.is_endorsed, fed.ties_to_signer

    assert (
        known() == (True, True, True)
        and not survey.fed(Options(), own, "", has_script=False).is_endorsed
    )
    each = last_pass(proof)
    survey._follow(replace(each, batch=replace(each.batch, source=None)))
    assert known() == (False, False, False)
    survey._batches = survey._unbound = 0
    assert known() == (False, False, False)


def test_skipped_rows_are_all_that_were_left_out(proof):
    survey = Survey(proof, proof.recipe)
    each = last_pass(proof)
    for epoch, offset in ((2, 0), (2, 176), (2, 192), (3, 0), (4, 0)):
        source = replace(each.batch.source, epoch=epoch, offset=offset)
        survey._follow(replace(each, batch=replace(each.batch, source=source)))
    assert (
        each.batch.rows == 8
        and survey.fed(Options(), None, "", has_script=False).skipped_rows == 168 + 8 + 192
    )


def test_a_break_is_found_also_outside_the_sample(outcome):
    def change(tip):
        tip["links"][2]["log"]["broken"] = "the weights were changed"

    assert "interval 1 is a break" in outcome(change, all=False, intervals=2)


def test_a_table_is_read_without_loss_and_no_single_field_twice():
    Path("table.csv").write_text("x,y\n0.5,1\n1.5,0\n")
    table = sources.load("table.csv")
    label = Column(("y",), "", 0, "int64", ())
    assert rows_of(table, TableReading((Column(("x",), "", 0, "float32", ()), label))).digest
    for other in (label, Column(("x",), "", 0, "int64", ())):
        with pytest.raises(Inconclusive, match="cannot be read in the way"):
            rows_of(table, TableReading((other, label)))


def test_a_match_must_name_its_checkpoints_once_and_in_order(honest, monkeypatch):
    torch.save(polstore.mount(honest[1]).state_dict(honest[0]), "model.pt")
    assert polstore.verify(*honest, model="model.pt")
    monkeypatch.setattr(audit, "FINDERS", audit.FINDERS._replace(model=lambda _: Match(0, (4, 4))))
    assert "not the checkpoint that it was" in polstore.verify(*honest, model="model.pt").reason


def test_an_audit_by_the_paper_is_not_remembered_for_a_child(honest):
    assert polstore.verify(*honest, policy="paper", delta=1.0, all=True)
    assert memory.recall(honest[0], Options(), None) is None


def test_an_audit_with_a_seed_of_its_own_leaves_the_open_choice_open(honest):
    seed = memory.open_choice(honest[0])
    assert polstore.verify(*honest, seed=1) and memory.open_choice(honest[0]) == seed
    assert polstore.verify(*honest) and memory.open_choice(honest[0]) != seed


def test_the_choice_stays_open_until_the_required_grade_is_reached(honest):
    seed = memory.open_choice(honest[0])
    assert "reaches only replayable" in polstore.verify(*honest, require="bound").reason
    assert memory.open_choice(honest[0]) == seed


def test_a_remembered_audit_serves_only_for_one_that_asks_no_more(honest):
    assert polstore.verify(*honest, intervals=2)
    assert memory.recall(honest[0], Options(intervals=2), None)
    for more in (Options(intervals=3), Options(intervals=2, exact=True)):
        assert memory.recall(honest[0], more, None) is None


def test_a_match_in_a_form_that_there_is_not(honest, monkeypatch):
    torch.save(polstore.mount(honest[1]).state_dict(honest[0]), "model.pt")
    monkeypatch.setattr(audit, "FINDERS", audit.FINDERS._replace(model=lambda _: Match(9, (4,))))
    assert "not the checkpoint that it was" in polstore.verify(*honest, model="model.pt").reason


def test_a_setting_is_read_from_its_own_optimizer_and_group(proof):
    survey = Survey(proof, proof.recipe)
    survey._updates += [(90, d.Update(({"lr": 9.0},), 1)), (91, d.Update((), 0))]
    survey._updates += [(92, d.Update(({"betas": [0.5]},), 0))]
    assert {value for _, value in survey.setting(0, 0, "lr")} == {0.1}
    assert [*dict(survey.setting(0, 0, "lr"))] == [*range(14), 92]
    betas = (dict(survey.setting(0, 0, name))[92] for name in ("betas", "betas.0", "betas.1"))
    assert [*betas] == [None, 0.5, None]


@pytest.mark.parametrize("key", ["model/1.bias", "model/elsewhere"])
def test_a_constructor_that_builds_what_the_first_checkpoint_has_no_place_for(outcome, key):
    def change(tip):
        constructor(tip)["outputs"][key] = constructor(tip)["outputs"]["model/3.bias"]

    assert outcome(change).startswith(f"rejected: the start builds {key}, which")


def test_optimizer_state_that_is_not_finite(outcome):
    def change(tip):
        array = tip["links"][-1]["state"]["arrays"]["optimizer/0/3.bias/momentum_buffer"]
        array["inline"] = base64.b64encode(
            bytes(to_raw(torch.full((10,), math.nan)).whole())
        ).decode()

    assert "the checkpoint or its replay holds NaN" in outcome(change)


def test_a_scripts_batches_are_the_auditors_only_if_it_ran_and_made_all_of_them(proof, become):
    become("a provider")
    endorsements.attach(proof, endorsements.sign(proof.datasets[0].digest))
    survey = Survey(proof, proof.recipe)
    each = last_pass(proof)

    def follow(place):
        loaded = d.Loaded(0, 0, place, (0, 1))
        survey._follow(replace(each, batch=replace(each.batch, source=None, loaded=loaded)))

    def fed(has_script=True):
        return survey.fed(Options(data_signer=polstore.signer()), None, "", has_script=has_script)

    follow(1)
    assert not (fed().is_own or fed().is_endorsed or fed().disorder)
    survey._batches = 1
    assert fed().is_own and not fed(has_script=False).is_own
    follow(0)
    assert fed().disorder == Disorder.REPEATED
