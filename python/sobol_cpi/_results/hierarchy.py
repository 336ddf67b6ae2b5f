"""`HierarchyResult`, which holds the groups that a hierarchy tested."""

from typing import Any

from .._runtime.messages import check_size
from .._types import Floats
from . import hierarchy_plot
from .common import pandas, without_nan
from .findings import Findings
from .outline import outline_listing
from .result import frozen
from .stored import FORMAT


class HierarchyResult:
    """The groups of features that were tested, and the smallest of them that matter.

    Immutable, and made by `HierarchicalCPI`. ``print`` shows an indented table, and so does a
    notebook.

    Attributes
    ----------
    linkage : ndarray of shape (n_features - 1, 4)
    diagnostics : dict

    Examples
    --------
    >>> from sobol_cpi import datasets, hierarchical_importance
    >>> X, y, _, function = datasets.make_linear(1000, 8, n_active=2, rho=0, random_state=0)
    >>> result = hierarchical_importance(function, X, y, random_state=0)
    >>> result.linkage.shape
    (7, 4)
    """

    __slots__ = ("_findings",)

    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    @property
    def linkage(self) -> Floats:
        """The tree, as a SciPy linkage matrix. Its leaves are the members of the first group."""
        linkage = self._findings.linkage
        return frozen(linkage) if len(linkage) else linkage.copy()

    @property
    def diagnostics(self) -> dict[str, Any]:
        """How the numbers were found, as a new dict.

        ``route``, ``reason``, ``loss`` and ``unscored`` are as for `ImportanceResult`. ``groups``
        has an entry for each row of `to_frame`: its ``sampler``, the share ``explained`` by the
        other columns, whether the fit is ``doubtful``, and a ``note``.
        """
        overview, groups = self._findings.overview, self._findings.groups
        entries = [group.diagnostics.as_dict() for group in groups]
        return overview | {"unscored": list(overview["unscored"]), "groups": entries}

    def select(self, *, min_importance: float | None = None) -> list[tuple[str, ...]]:
        """The smallest significant groups, most important first.

        Parameters
        ----------
        min_importance : float, optional
            Give the smallest groups that are also shown to be worth more than this, in units of
            the loss. They may be larger than the others.

        Returns
        -------
        list of tuple of str
            The groups share no feature. The chance that any of them holds no feature that matters
            is at most `fwer`. Not every member of a group need matter.

        Examples
        --------
        >>> from sobol_cpi import datasets, hierarchical_importance
        >>> X, y, _, function = datasets.make_linear(1000, 8, n_active=2, rho=0, random_state=0)
        >>> result = hierarchical_importance(function, X, y, random_state=0)
        >>> [len(group) for group in result.select()]
        [1, 1]
        """
        if min_importance is None:
            return [group.members for group in self._findings.selected]
        least = check_size("min_importance", min_importance)
        return [group.members for group in self._findings.selected_above(least)]

    def to_frame(self) -> Any:
        """Every group that was tested, each before those within it.

        Returns
        -------
        pandas.DataFrame
            Indexed by ``group``, from 0 for all the features. The columns are ``members``,
            ``parent`` (missing for the root), ``importance``, ``std_error``, the 95% interval
            ``ci_low`` and ``ci_high``, ``normalized``, the adjusted ``pvalue``, and whether the
            group is ``selected``.

        Raises
        ------
        ImportError
            If pandas is not installed.

        Examples
        --------
        >>> from sobol_cpi import datasets, hierarchical_importance
        >>> X, y, _, function = datasets.make_linear(1000, 8, n_active=2, rho=0, random_state=0)
        >>> result = hierarchical_importance(function, X, y, random_state=0)
        >>> len(result.to_frame())
        9
        """
        frame = pandas().DataFrame(self._columns()).astype({"parent": "Int64"})
        return frame.rename_axis("group")

    def to_dict(self) -> dict[str, Any]:
        """Plain values for strict JSON: NaN becomes None.

        Returns
        -------
        dict
            The columns of `to_frame` as lists, with ``method``, ``fwer``, ``feature_names``,
            ``linkage``, ``baseline_loss``, ``diagnostics`` and ``format_version``.

        Examples
        --------
        >>> from sobol_cpi import datasets, hierarchical_importance
        >>> X, y, _, function = datasets.make_linear(1000, 8, n_active=2, rho=0, random_state=0)
        >>> result = hierarchical_importance(function, X, y, random_state=0)
        >>> result.to_dict()["fwer"]
        0.05
        """
        findings, columns = self._findings, self._columns()
        columns["members"] = [list(members) for members in columns["members"]]
        head = {
            "method": findings.method,
            "fwer": findings.fwer,
            "feature_names": list(findings.groups[0].members),
        }
        tail = {
            "linkage": findings.linkage.tolist(),
            "baseline_loss": findings.baseline_loss,
            "diagnostics": self.diagnostics,
        }
        return without_nan(head | columns | tail | FORMAT)

    def plot(self, ax: Any = None) -> Any:
        """Draw the significant branches of the tree beside the importances of their groups.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            It gives up part of its room to the tree. By default, a new figure is made.

        Returns
        -------
        matplotlib Figure
            It holds the axes.

        Raises
        ------
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> from sobol_cpi import datasets, hierarchical_importance
        >>> X, y, _, function = datasets.make_linear(1000, 8, n_active=2, rho=0, random_state=0)
        >>> result = hierarchical_importance(function, X, y, random_state=0)
        >>> figure = result.plot()
        """
        return hierarchy_plot.draw(self._findings, ax)

    def _columns(self) -> dict[str, list[Any]]:
        groups = self._findings.groups
        fields = "members parent importance std_error ci_low ci_high normalized pvalue selected"
        return {name: [getattr(group, name) for group in groups] for name in fields.split()}

    def __repr__(self) -> str:
        return outline_listing(self._findings).text()

    def _repr_html_(self) -> str:
        return outline_listing(self._findings, width=100).html()
