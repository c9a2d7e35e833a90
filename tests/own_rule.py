"""A user's rule, with which commit 41dbe91 stored a folder and a live loop in tests/data."""

from jaxlqr import controllers


class Halved(controllers.Learner):
    share: float = 0.5

    def choose(self, fit, view):
        return controllers.Choice(-self.share * fit.model[:, :1], fit.model, fit.ok)
