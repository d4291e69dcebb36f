"""Up to format 5, the degrees of freedom of GaussianSSM's t noise were above 2."""

import copy

from bayes_gest.results.storage import Saved


def with_bounded_degrees(saved: Saved) -> Saved:
    """Write that bound out as a link of the family, if the degrees of freedom have a prior."""
    specification = copy.deepcopy(saved.specification)
    options = specification["options"]
    is_student = specification["builder"] == "GaussianSSM" and options.get("family") == "student_t"
    if not (is_student and "nu" in saved.trace.parameters):
        return saved
    options["family"] = {"built_in": "student_t", "links": {"nu": "logshiftto2"}}
    return saved._replace(specification=specification)
