"""Results that print as their summary."""

from abc import ABC, abstractmethod

from hdfe_pml.results.summary import Summary


class Printed(ABC):
    """Shows the summary in a terminal and in a notebook."""

    @abstractmethod
    def summary(self) -> Summary:
        """A table for a terminal or a notebook."""

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
