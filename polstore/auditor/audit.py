"""The audit. `Audit.run` is the list of steps in docs/auditing.md, from top to bottom."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cached_property

from polstore.auditor import freedom, memory
from polstore.auditor.choice import sample
from polstore.auditor.data import fitting, mismatch
from polstore.auditor.intervals import momentum, schedule, steering
from polstore.auditor.intervals.checker import Terms
from polstore.auditor.model.search import Found, Search
from polstore.auditor.options import Options
from polstore.auditor.policies import POLICIES, Default
from polstore.auditor.report import assurance, claims
from polstore.auditor.report.fields import Report, reaches
from polstore.auditor.start.explain import Start, explain, verified_parent
from polstore.auditor.survey import Survey
from polstore.auditor.way import Way
from polstore.errors import Inconclusive, Rejected, first_line
from polstore.files import checkpoint as checkpoint_files
from polstore.files import dataset
from polstore.ledger import attestations, pins, witnesses
from polstore.proof import challenge, endorsements
from polstore.proof import documents as d
from polstore.proof.batches import NOT_OWN, Batches
from polstore.proof.data import LocalRows
from polstore.proof.reader import Proof, Withheld
from polstore.recipe import checks, devices
from polstore.recipe.tensors import is_finite, read_tensor
from polstore.recipe.trace import intrusion
from polstore.replay import tolerance
from polstore.replay.runs import runs_for
from polstore.store.arrays import Raw, make_arrays
from polstore.store.backend import Progress
from polstore.store.canonical import digest_of
from polstore.store.dtypes import is_float
from polstore.store.objects import Store


class Audit:
    """One audit of one root.

    A rejection ends it. A doubt is noted and the audit goes on, as it may yet reject.
    """

    def __init__(
        self, store: Store, root: str, options: Options, progress: Progress, depth: int = 0
    ) -> None:
        self._store, self._options, self._progress, self._depth = store, options, progress, depth
        self.report = Report(root=root, policy=options.policy)
        self._doubts: list[str] = []
        # What the steps find, for later ones and for the grade.
        self._start, self._is_whole = Start(), True
        self._found: Found | None = None
        self._own: LocalRows | None = None
        self._how_read = ""
        self._endorsed = self._has_asked = False
        # What is worth remembering of this audit, once it has verified.
        self.verified: memory.Verified | None = None
        # The auditor's own files come first, so that a slip there does not waste an audit.
        self._model = checkpoint_files.read(options.model) if options.model else None
        if self._model and options.attest:
            self.report.model_files = attestations.digests(self._model.published)
        self._bases = {file: checkpoint_files.read(file) for file in options.base}
        self._data = dataset.load(options.data) if options.data else None
        self._trust = witnesses.Trust(options.cosigner, options.tsa_cert)
        if not options.ray:
            devices.choose(options.device, "cpu")

    @cached_property
    def _bases_digest(self) -> str | None:
        each = sorted(digest_of(make_arrays(b.weights, 1 << 20)) for b in self._bases.values())
        return digest_of(each) if each else None

    @contextmanager
    def _noting_doubts(self) -> Iterator[None]:
        try:
            yield
        except Inconclusive as doubt:
            self._doubts.append(str(doubt))
        except (RuntimeError, MemoryError) as error:
            self._doubts.append(
                f"torch cannot handle this proof's tensors here: {first_line(error)}. If the proof "
                "is only large, audit it with more memory."
            )

    def run(self) -> Report:
        report, options = self.report, self._options
        try:
            with self._noting_doubts():
                proof = self._check_ledger()
                self._check_size(proof)
                with self._noting_doubts():
                    proof = self._up_to_the_model(proof)
                self._check_last_checkpoint(proof)
                recipe, survey = self._check_recipe(proof)
                if self._data:
                    self._own, self._how_read = fitting.fit(self._data, proof)
                seed = report.seed = (
                    memory.open_choice(proof.root) if options.seed is None else options.seed
                )
                policy = POLICIES[options.policy](proof, recipe, options, seed)
                with self._noting_doubts():
                    self._check_start(proof, policy)
                with self._noting_doubts():
                    self._check_data(proof, survey)
                with self._noting_doubts():
                    self._check_traces(proof, recipe)
                way = Way(proof, recipe)
                plan = self._choose_intervals(policy, survey, way)
                gains = momentum.gains(recipe, survey.choices, proof.step)
                self._replay(proof, plan, Terms(policy.seed, policy.delta(), gains))
                self._require_enough_for_the_model()
                steered = self._check_steering(plan)
                counted = self._count_freedom(proof, survey, way)
                self._grade(proof, policy, plan, counted, steered)
        except Rejected as rejection:
            report.verdict, report.reason = "rejected", str(rejection)
        else:
            report.verdict = "inconclusive" if self._doubts else "verified"
            report.reason = self._doubts[0] if self._doubts else report.explanations["replay"]
        finally:
            self._store.stop_prefetching()
        # An audit of a part says nothing of the end, from which a child would start.
        if self.verified and options.policy == "default" and self._is_whole:
            memory.remember(report.root, self.verified)
            if report and options.seed is None and not self._has_asked:
                memory.close_choice(report.root)
        return report

    def _check_ledger(self) -> Proof:
        """1. The root is signed and in a ledger that extends what this auditor saw before."""
        self._progress("Checking the ledger", 0, 0)
        report, options = self.report, self._options
        ledger = pins.open_pinned(self._store.backend, options.log_key)
        report.log_key = str(ledger.key)
        report.root = ledger.find(report.root).statement.root
        proof = Proof(self._store, report.root)
        header, entry = proof.header, proof.entry(ledger)
        said, key = entry.statement, proof.store.run_key
        if said.signer != header.signer:
            raise Rejected(f"the proof belongs to {header.signer}, but {said.signer} signed it.")
        expected = (
            (None, None, None, key.id) if key else (header.name, proof.step, proof.tip.final, None)
        )
        if (said.run, said.step, said.final, said.key) != expected:
            raise Rejected("the ledger's entry gives another run, step or finality than the proof.")
        if options.signer not in (None, said.signer):
            raise Rejected(f"the proof is signed by {said.signer}, not by {options.signer}.")
        report.run, report.step, report.final = header.name, proof.step, proof.tip.final
        report.intervals_total, report.recipe = proof.intervals, proof.tip.recipe
        claims.signer(report, said.signer, required=options.signer is not None)
        found = witnesses.earliest(ledger, entry.position, self._trust)
        claims.time(report, said.time, found[0] if found else None)
        return proof

    def _check_size(self, proof: Proof) -> None:
        """A few repeated chunks can name terabytes, so sizes are added up before any is read."""
        ends = [link for link in (proof.links[0], proof.links[-1]) if link.kept]
        size = max(sum(a.nbytes for a in proof.checkpoint(link).arrays.values()) for link in ends)
        if size > self._options.memory and not self._options.ray:
            raise Inconclusive(
                f"a checkpoint takes {size / 2**30:.3g} GB, over the memory limit of "
                f"{self._options.memory / 2**30:.3g} GB. Use a larger machine or --max-memory-gb."
            )

    def _up_to_the_model(self, proof: Proof) -> Proof:
        """The auditor's --model must be a checkpoint, and the audit ends at that one."""
        if not (self._model and self._options.model):
            return proof
        self._progress("Comparing the model", 0, 0)
        search = Search(proof, self._model, self._options.model, [*self._bases.values()])
        found = self._found = search.run()
        claims.model(self.report, found, self._model)
        self._is_whole = found.intervals == proof.intervals
        return proof.up_to(found.intervals)

    def _require_enough_for_the_model(self) -> None:
        report, found = self.report, self._found
        exact = sum(interval.exact for interval in report.intervals)
        if found and found.needs_every_interval and exact < report.intervals_total:
            self._doubts.append(
                f"{found.text} An average can hide what a sample or a tolerance would miss. Audit "
                "with --all --exact, on the prover's kind of machine."
            )

    def _check_last_checkpoint(self, proof: Proof) -> None:
        """The model that the proof is about must be whole and finite."""
        link = proof.tip.links[-1]
        if not link.kept and not self._model:
            return
        with self._noting_doubts():
            last = proof.checkpoint(link)
            needed = last.arrays if self._options.all else last.model()
            proof.store.prefetch(ref for array in needed.values() for ref in array.refs())
            trained = proof.recipe.trained if proof.recipe else set()
            for name, array in needed.items():
                tensor = read_tensor(proof.store, array)
                if (
                    name.removeprefix("model/") in trained
                    and is_float(array.dtype)
                    and not is_finite(tensor)
                ):
                    raise Inconclusive(
                        f"the last checkpoint's {name} holds NaN or infinite values."
                    )

    def _check_recipe(self, proof: Proof) -> tuple[d.Recipe, Survey]:
        """2. The recipe, and what every step did with it, are on the accepted lists."""
        self._progress("Reading the recipe and the logs", 0, 0)
        recipe, options = proof.recipe, self._options
        if options.recipe_digest not in (None, proof.tip.recipe):
            raise Rejected(
                f"the proof's recipe is {proof.tip.recipe}, not {options.recipe_digest}."
            )
        if recipe is None or not proof.intervals:
            raise Inconclusive(
                "there is nothing to replay: the proof holds checkpoints, signed and dated, but no "
                "training steps. The prover adds those with --recipe, --data and --steps."
            )
        checks.check_recipe(recipe, proof.graphs)
        if checks.needs_code(recipe, proof.graphs) and not options.recipe:
            raise Inconclusive(
                "the recipe was not captured as data, and nothing in a store is ever run. Get the "
                "prover's code, read it, and give it with --recipe FILE.py:NAME."
            )
        if proof.links[0].step:
            self._doubts.append(
                f"the proof begins at step {proof.links[0].step}, so it does not show the steps "
                "before. The prover must commit the run from step 0."
            )
        checks.check_checkpoint(recipe, proof.checkpoint(proof.links[0]), proof.links[0].step)
        survey = Survey(proof, recipe, before_probes=not (options.all or options.intervals))
        self.report.curve = survey.curve
        for index, cause in survey.breaks[:1]:
            self._doubts.append(
                f"interval {index} is a break, so the run must be recorded again: {cause}"
            )
        return recipe, survey

    def _check_start(self, proof: Proof, policy: Default) -> None:
        """3. The first checkpoint is explained."""
        self._progress("Explaining the start", 0, 0)
        self.report.claim("start", self._start.level, self._start.text)
        start = self._start = explain(proof, policy, self._bases, self._verified_parent)
        self.report.claim("start", start.level, start.text)
        if self._options.strict and "statistical" in start.level:
            raise Inconclusive(
                "--strict needs more than statistical tests of the start. The prover must make "
                "new weights with polstore.build, and you must give others with --base."
            )
        if self._options.exact and start.rounded:
            raise Inconclusive(
                "the start rebuilds only up to rounding. Drop --exact, or audit on the prover's "
                "kind of machine."
            )

    def _verified_parent(self, root: str) -> memory.Verified:
        def audit(root: str, options: Options) -> tuple[Report, memory.Verified | None]:
            parents = Audit(self._store, root, options, self._progress, self._depth + 1)
            return parents.run(), parents.verified

        return verified_parent(root, self._options, self._bases_digest, self._depth, audit)

    def _check_data(self, proof: Proof, survey: Survey) -> None:
        """What the batches are bound to. Each replayed one is checked when it is fetched."""
        report, options = self.report, self._options
        report.datasets = [proof.datasets[i].digest for i in sorted(survey.used)]
        report.bound_to_signer = self._start.seeded or survey.binds_signer
        endorser = options.data_signer
        endorsed = self._endorsed = bool(
            endorser
            and survey.is_bound
            and all(
                endorsements.is_endorsed(proof.store, digest, endorser)
                for digest in report.datasets
            )
        )
        claims.data(report, survey, self._own, endorser if endorsed else None)
        report.explanations["data"] = f"{report.explanations['data']} {self._how_read}".strip()
        if endorser and not endorsed:
            raise Inconclusive(
                f"not all of the data is from a dataset signed by {endorser}. The prover must "
                "train with `run.batches`, and add the provider's signature with `polstore data "
                "attach`."
            )
        if options.strict and (survey.disorder or report.claims.data == "your rows"):
            raise Inconclusive(
                "--strict needs data and order bound to one dataset, which must be your --data if "
                "you give any. The prover must train with `run.batches`, for whole epochs, and "
                "augment only in the loop or its `loss_fn`."
            )

    @cached_property
    def _known(self) -> list[Raw]:
        """The tensors that the auditor brought."""
        known = [raw for base in self._bases.values() for raw in base.weights.values()]
        return [*known, *(self._own.columns if self._own else ())]

    def _check_traces(self, proof: Proof, recipe: d.Recipe) -> None:
        """A trace may do anything to the weights, but not copy an outside tensor into them."""
        bases = [raw for base in self._bases.values() for raw in base.weights.values()]
        flows = [intrusion.follow(graph) for graph in proof.graphs if graph.traced]
        if what := intrusion.find(recipe, flows, freedom.known_from(proof, bases)):
            raise Inconclusive(
                f"{what} reaches the weights by elementwise operators alone, which is all it "
                "takes to copy in someone else's. If it is a published tensor, such as a mask, "
                "give it with --base. `polstore show --graph` prints the traces."
            )

    def _choose_intervals(self, policy: Default, survey: Survey, way: Way) -> sample.Plan:
        """4. Probes of every checkpoint, and the auditor's secret seed, choose what to replay."""
        self._progress("Choosing intervals", 0, 0)
        return policy.plan(survey, way)

    def _replay(self, proof: Proof, plan: sample.Plan, terms: Terms) -> None:
        """5 and 6. The chosen intervals' batches are as logged, and lead to their checkpoints."""
        report, options = self.report, self._options
        runs = runs_for(proof, plan.chosen)
        total = sum(map(len, runs))
        self._progress("Replaying", 0, total)
        with closing(schedule.execute(proof, options, self._own, terms, runs)) as results:
            for result in results:
                result.chosen_as = plan.chosen.get(result.index, "on the way")
                report.intervals.append(result)
                self._progress("Replaying", len(report.intervals), total)
                where = f"interval {result.index} (steps {result.first_step} to {result.last_step})"
                beyond_tolerance = (result.tolerance_used or 0) > 1 or (
                    result.error or 0
                ) > tolerance.CAP
                if result.verdict == "rejected" or (
                    beyond_tolerance and options.policy == "default"
                ):
                    memory.forget(report.root)
                if result.verdict == "rejected":
                    claims.replay(report, plan, options)
                    raise Rejected(f"{where}: {result.reason}")
                if result.verdict != "verified" and not result.lacks:
                    self._doubts.append(f"{where}: {result.reason}")
        claims.replay(report, plan, options)
        if self._own and any(NOT_OWN in doubt for doubt in self._doubts):
            how = mismatch.explain(proof, self._own.columns)
            self._doubts = [f"{doubt} {how * (NOT_OWN in doubt)}".strip() for doubt in self._doubts]
        self._ask(proof)
        if plan.too_wild:
            self._doubts.append(
                f"the weights move so wildly that following their progress takes {plan.needed} "
                "intervals, far more than honest runs need. A forged one could hide among them. "
                "Audit with --all."
            )

    def _check_steering(self, plan: sample.Plan) -> float:
        """Each error may be small beside its interval's update, and yet they make the model."""
        shares = steering.of(self.report.intervals, plan.chances)
        if shares.beyond_chance > tolerance.CAP:
            self.report.claims.replay, self.report.claims.coverage = "failed", None
            self.report.progress_coverage = None
            self.report.explanations.pop("coverage", None)
            self._doubts.append(
                "the errors are within tolerance, but together they make "
                f"{min(shares.beyond_chance, 1):.0%} of the way from the first weights to the "
                "last, which rounding is unlikely to do. Audit with --exact on the prover's kind "
                "of machine."
            )
        return shares.at_most

    def _ask(self, proof: Proof) -> None:
        """Write the challenge, if the prover has something to add. Raises if that was withheld."""
        report, file = self.report, self._options.challenge
        lacking = [result for result in report.intervals if result.lacks]
        rough = [] if self._options.exact else [leg for r in report.intervals for leg in r.too_long]
        sending = f"Send {file} to the prover, who runs `polstore reveal`, then run this again."
        if file and (lacking or rough):
            private = not proof.header.keep_data and not self._own
            ends = [r.index + side for r in lacking if r.lacks == "checkpoints" for side in (0, 1)]
            withheld = [index for index in ends if not proof.links[index].kept]
            batches = [result.index for result in lacking] if private else []
            challenge.write(file, proof.root, batches, withheld, rough)
            self._has_asked = True
        if lacking:
            what = " and ".join(sorted({str(result.lacks) for result in lacking}))
            other = ", or bring --data" if "batches" in what else ""
            asking = f"Run this again with --challenge FILE to ask for them{other}."
            raise Withheld(
                f"the prover withheld {what} that {len(lacking)} of the chosen intervals need. "
                f"{sending if file else asking}"
            )
        if self._has_asked:
            asked = f"{file} asks for waypoints in {len(rough)} of the legs. {sending}"
            report.explanations["challenge"] = asked

    def _count_freedom(self, proof: Proof, survey: Survey, way: Way) -> freedom.Counted:
        """7. What the prover chose freely is too little to carry a model."""
        self._progress("Counting freedom", 0, 0)
        passed = [each for each in self.report.intervals if each.verdict == "verified"]
        batches = Batches(proof.store, proof.header, proof.datasets, self._own)
        fed = 0 if self._own or self._endorsed else survey.traced_bytes
        counted = freedom.count(
            proof, way, self._start, survey.choices, passed, batches, self._known, fed
        )
        claims.freedom(self.report, *counted, chained=self._start.parent is not None)
        if self._options.strict and not counted.freedom.within:
            self._doubts.append(
                f"--strict needs the prover's freedom within its budget. "
                f"{self.report.explanations['freedom']}"
            )
        return counted

    def _grade(
        self,
        proof: Proof,
        policy: Default,
        plan: sample.Plan,
        counted: freedom.Counted,
        steered: float,
    ) -> None:
        """8. What the verdict is worth, and whether that is as much as the auditor requires."""
        report, options = self.report, self._options
        required, bound = bool(options.signer), report.bound_to_signer
        claims.signer(report, proof.header.signer, required=required, bound=bound)
        report.limits += claims.limits(report, options, counted.freedom)
        if policy.warning:
            report.limits.insert(0, policy.warning)
        if self._doubts:
            return
        evidence = assurance.Evidence(
            options,
            plan,
            self._endorsed,
            counted.largest,
            steered,
            self._start,
        )
        report.assurance, report.to_raise = assurance.grade(report, evidence)
        self.verified = memory.summarise(
            report, options, proof.header.parent, self._bases_digest, counted.freedom
        )
        if options.require and not reaches(report.assurance, options.require):
            remedies = " ".join(
                f"{each.who.capitalize()}: {each.action}" for each in report.to_raise
            )
            self._doubts.append(
                f"you required the assurance {options.require}, and this audit reaches only "
                f"{report.assurance}. {remedies}"
            )
            report.assurance = None
