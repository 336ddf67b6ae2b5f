"""The procedure of every method but the hierarchy."""

from collections.abc import Sequence

from .._results.assembly import assemble
from .._results.result import ImportanceResult
from .._runtime.threads import fork_safe_openmp
from .._scoring.outcome import Outcome
from .._scoring.pooling import Measured, pooled
from .._statistics.evidence import Evidence
from .._tables.schema import Schema
from .._types import Ints
from .cautions import cautions_about
from .procedure import HeldOut, Procedure


class FlatProcedure(Procedure[ImportanceResult]):
    """Each feature is scored once."""

    def examine(self, held_out: HeldOut) -> list[Measured]:
        """By loss."""
        found: dict[int, Measured] = {}
        for test in self.open_tests(held_out):
            cautions = cautions_about(held_out.fitted, test, self.settings.kernels)
            with fork_safe_openmp():
                splits = self.scheme.score(held_out.fitted, test, self.settings)
            for (place, objective), split in zip(test.objectives.items(), splits, strict=True):
                found[place] = Measured(held_out.rows, split.cautioned(cautions), objective)
        return [found[place] for place in sorted(found)]

    def conclude(
        self,
        schema: Schema,
        parts: Sequence[Sequence[Measured]],
        outcome: Outcome,
        shown: Ints,
        seed: int,
    ) -> ImportanceResult:
        by_loss: dict[str, Evidence] = {}
        for loss, *measured in zip(self.losses, *parts, strict=True):
            evidence = pooled(measured, outcome, shown, seed)
            by_loss[evidence.loss.name if loss.key is None else loss.key] = evidence
        scheme = self.scheme
        return assemble(scheme.title, scheme.tests, schema, by_loss, refits=scheme.refits)
