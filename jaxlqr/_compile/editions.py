"""Running a user's code as it stands, though traces are kept.

JAX keeps a trace under the types and shapes of its arguments. That is sound for the library's own
code, which never changes. A user's code may read a global or call a helper that has been edited
since. So whatever holds such code is stamped with an *edition* at each public call. The stamp is
part of its pytree structure, so a trace of one edition is never served to another.
"""

import copy
import threading
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import jax

from jaxlqr._base.node import Edition, Node, holds_user_code
from jaxlqr._compile import switch
from jaxlqr._compile.signature import Signature, signature_of
from jaxlqr._kernels.lanes import trace_settings, tracing_for

AnyNode = TypeVar("AnyNode", bound=Node)

_MOST_EDITIONS = 256  # as many as there are kept traces of one function
_editions: dict[Signature, Edition] = {}
_adopted: set[Edition] = set()
_lock = threading.Lock()
_PROCESS = uuid.uuid4().hex  # begins each token that this process gives out


def _new_token() -> str:
    return _PROCESS + uuid.uuid4().hex


def stamped(node: AnyNode, edition: Edition | None) -> AnyNode:
    """Return a copy of a node that bears this edition."""
    marked = copy.copy(node)
    marked._set(_edition=edition)
    return marked


def edition_of(node: Node) -> Edition | None:
    """Return a node's stamp. The library's own nodes have none."""
    return node._edition


def afresh(node: AnyNode) -> AnyNode:
    """Return a node for which no trace is kept yet, if it holds a user's code."""
    return stamped(node, Edition(_new_token())) if holds_user_code(node) else node


def as_it_stands(
    node: AnyNode, use: Callable[..., Any], *args: Any, derivatives: bool = False
) -> AnyNode:
    """Return a node with the edition of what its code does now.

    `use(node, *args)` must call all of that code, as the run will. It is traced afresh. If that
    gives the very operations of an earlier call, the node gets that call's edition and its traces.
    """
    if not holds_user_code(node):
        return node
    if not switch.is_on():
        return afresh(node)
    jaxpr = jax.make_jaxpr(lambda *arguments: use(*arguments))(afresh(node), *args)
    signature = switch.either(lambda: signature_of(jaxpr, derivatives=derivatives), lambda: None)
    if signature is None:
        return afresh(node)
    with _lock:
        edition = _editions.get(signature)
        if edition is None:
            if len(_editions) >= _MOST_EDITIONS:
                del _editions[next(iter(_editions))]
            edition = Edition(_new_token(), signature.digest(), trace_settings())
            _editions[signature] = edition
    return stamped(node, edition)


def is_native(edition: Edition | None) -> bool:
    """Say whether an edition is known to describe the code that this process has."""
    return edition is None or edition.token.startswith(_PROCESS) or edition in _adopted


def adopt(sent: Edition, here: Edition) -> bool:
    """Take up another process's edition, unless the same code traces differently here."""
    if sent.settings and sent.settings == here.settings and sent.digest != here.digest:
        return False
    _adopted.add(sent)
    return True


def running(node: Node) -> AbstractContextManager[Any]:
    """Enter this to call a node's code, so that its jitted helpers and loops are current too."""
    return nullcontext() if node._edition is None else tracing_for(node._edition)
