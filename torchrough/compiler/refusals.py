"""Why a step cannot be compiled, in the user's terms: their line, the cause, and what to write instead."""

import logging
import re
import traceback
from collections.abc import Sequence

from ..checks import is_library
from ..torch_compat.names import UnsupportedTorch

logger = logging.getLogger("torchrough")
_Stack = Sequence[traceback.FrameSummary]

# Patterns in Dynamo's message, each with its cause and fix. The first match is used.
_KNOWN_CAUSES = {
    "Data-dependent (branching|jump)|guard on data-dependent expression [^ ]+ [<>=!]|expression (Eq|Ne|Not)": (
        "it branches on a tensor's value. Choose with `torch.where`, or index a tensor"
    ),
    r"\b(_?time|datetime)\.\w+|\bperf_counter": "it reads the clock. Time the solve from outside the field",
    "numpy|ndarray|scipy|ufunc": "it calls NumPy or SciPy. Use torch's functions, with any table as a tensor",
    "Generator|RandomState|random": "it draws from a generator of its own. Use `torch.rand` or the like, without one",
    r"\bprint\b|[Ll]ogg(er|ing)|\b_?warnings\.warn": "it prints or logs. Do that outside the field",
    "[Hh]ook": "a module has a hook that cannot be traced. Remove it for the solve",
    "backward|autograd|requires_grad": "it uses autograd in a way that cannot be traced. Use `torch.func.grad`",
    "[Ss]cript": "it calls TorchScript. Call the plain Python function",
    "[Dd]ata.dependent|[Dd]ynamic shape|specialized integer|SymNode|SymInt|SymFloat|[Uu]nbacked": (
        "Python needs a tensor's value there. Keep it a tensor: index a tensor and not a list or an array, and use "
        "`torch.where` for a mask"
    ),
}


class Refusal(RuntimeError):
    """A step that would not give the eager result if it were compiled."""

    def __init__(self, cause: str, stack: _Stack = ()) -> None:
        super().__init__(cause)
        self.user_stack = stack


class NoGain(Refusal):
    """A step that would be no faster if it were compiled. The user has nothing to mend, and gets no warning."""


def explain(error: BaseException) -> str:
    stack: _Stack = getattr(error, "real_stack", None) or getattr(error, "failed_at", ())
    while (inner := getattr(error, "inner_exception", None)) is not None:
        error = inner
    frame = _users_frame(getattr(error, "user_stack", None) or stack)
    # Drop the advice for Dynamo's developers and the source line, which could match a pattern by chance.
    text = " ".join(re.split(r"Hint:|from user code|Caused by|For more", str(error))[0].split())[:400]
    if frame is None and isinstance(error, AttributeError | ImportError):
        return str(UnsupportedTorch(f"lacks something that the compiler needs ({text})"))
    if frame is None:
        return text
    if not isinstance(error, Refusal):
        unknown = "torch cannot trace this line. Write it in torch operations, or move it out of the field"
        if re.search(r"\b(np|numpy)\.random\b", frame.line or ""):  # Dynamo's message names only the number drawn
            text = "random"
        text = next((cause for pattern, cause in _KNOWN_CAUSES.items() if re.search(pattern, text)), unknown)
    return f"{frame.filename}, line {frame.lineno}, `{frame.line}`: {text}."


def _users_frame(stack: _Stack) -> traceback.FrameSummary | None:
    """The innermost frame in the user's code, or else the innermost in a third-party library."""
    foreign = [frame for frame in stack if not is_library(frame.filename)]
    installed = re.compile(r"[/\\](site-packages|dist-packages|python3[\d.]*)\b")
    own = [frame for frame in foreign if not installed.search(frame.filename)]
    return next(reversed(own or foreign), None)
