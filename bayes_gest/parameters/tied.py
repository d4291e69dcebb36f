"""One parameter's part of a default prior that is stated for several together."""

from typing import Any

from bayes_gest.priors import Prior


class TiedPrior(Prior):
    """Stands for a parameter's part of the ``joint`` prior.

    Its own distribution and arguments are those of an independent prior that is near that part.
    That one is shown, and it applies if the user's priors for other parameters undo the tie.
    """

    __slots__ = ("joint",)
    is_tied = True

    def __init__(self, joint: Any, alone: Prior) -> None:
        super().__init__(alone.distribution, **alone.arguments)
        self.joint = joint

    def alone(self) -> Prior:
        """Return the prior to show or to use for this parameter by itself."""
        return Prior(self.distribution, **self.arguments)


class HierarchicalPrior(TiedPrior):
    """A prior given other parameters, which no independent one is near. It is shown in words."""

    __slots__ = ()

    def __init__(self, joint: Any) -> None:
        super().__init__(joint, Prior("Normal"))

    def alone(self) -> Prior:
        return self


def joint_of(prior: object) -> Any:
    """Return the joint prior of which this is a part, or None."""
    return prior.joint if isinstance(prior, TiedPrior) else None
