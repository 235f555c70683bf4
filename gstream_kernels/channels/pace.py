"""How much attention the graph gives to a change that is still in its window.

Such a change keeps the statistic high, so nearly every observation is a crossing. Each look at one builds
graphs, and may learn the adjustments again. Real telemetry changes every few dozen observations, and those
changes seldom page. So the more changes a stream that wanders has had lately, the fewer looks each gets.
"""

from dataclasses import dataclass, field

from gstream_kernels.serialization import State

_LATELY = 4  # Windows.
_HURRIED, _MOST_COUNTED = 3, 8
"""Changes lately, with the latest, from which looks are fewer, and fewest."""
_LOOKS_TO_A_WINDOW = 50, 12, 4
_WINDOWS_TO_RELEARN = 2


@dataclass(slots=True)
class Pace:
    window: int
    changes: list[int] = field(default_factory=list)
    """The counts at which the latest were found."""
    look_at: int = 0
    """Crossings before this count are passed over."""
    relearnt: int = 0
    """The count at which it was last allowed to learn again."""
    wanders: bool = False
    """If not, its crossings page. Only close attention then tells one fault's many changes from new ones."""

    @property
    def is_hurried(self) -> bool:
        return self.wanders and len(self.changes) >= _HURRIED

    def _is_following(self, count: int) -> bool:
        return bool(self.changes) and count - self.changes[-1] < self.window

    def note_change(self, count: int) -> None:
        lately = [each for each in self.changes if count - each < _LATELY * self.window]
        self.changes = [*lately, count][-_MOST_COUNTED:]

    def note_look(self, count: int) -> None:
        """Unless it is hurried, the first looks after a change come at doubling intervals."""
        if self._is_following(count):
            level = 1 + (len(self.changes) == _MOST_COUNTED) if self.is_hurried else 0
            wait = self.window // _LOOKS_TO_A_WINDOW[level]
            self.look_at = count + (wait if level else min(wait, count - self.changes[-1]))

    def may_relearn(self, count: int) -> bool:
        """If so, that is taken to be done."""
        is_soon = count - self.relearnt < _WINDOWS_TO_RELEARN * self.window
        if is_soon and self.is_hurried and self._is_following(count):
            return False
        self.relearnt = count
        return True

    def state(self) -> State:
        return {"changes": self.changes, "look_at": self.look_at, "relearnt": self.relearnt}
