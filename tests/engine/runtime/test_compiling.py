"""When and where kernels are compiled."""

import _thread
import gc
import threading

import numba
import pytest
from numba.core import event

from tests.processes import run_python


def test_importing_compiles_nothing():
    code = """
import pkgutil, sys, glrl_fast
assert "numba" not in sys.modules and "pandas" not in sys.modules
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    for module in pkgutil.walk_packages(glrl_fast.__path__, "glrl_fast."):
        if not module.name.endswith(("__main__", ".torch", ".jax")):
            __import__(module.name)
print(len(compiled.buffer))
"""
    assert run_python(code).stdout == "0\n"


def test_with_the_compiler_switched_off_the_error_says_so():
    result = run_python(
        "from glrl_fast import cli; print(cli.main(['demo']))", NUMBA_DISABLE_JIT="1"
    )
    assert result.stdout.endswith("2\n")
    assert "NUMBA_DISABLE_JIT" in result.stderr and "Traceback" not in result.stderr


def test_compiled_code_can_call_a_kernel_that_is_not_yet_compiled(install):
    advance = install().load().advance
    assert numba.njit(lambda x: advance(advance(x)))(1) == 3


@pytest.mark.parametrize("was_enabled", [True, False])
def test_no_garbage_is_collected_while_compiling(install, was_enabled):
    seen = set()
    methods = {"on_start": lambda *_: seen.add(gc.isenabled()), "on_end": lambda *_: None}
    with event.install_listener("numba:run_pass", type("Spy", (event.Listener,), methods)()):
        try:
            (gc.enable if was_enabled else gc.disable)()
            assert install().run() == (2, True)
            assert (seen, gc.isenabled()) == ({False}, was_enabled)
        finally:
            gc.enable()


class Stall(event.Listener):
    """Presses Ctrl-C in one pass of the compiler, and then stays in it, as LLVM does."""

    def __init__(self, at_pass):
        self.at_pass, self.passes, self.may_go_on = at_pass, 0, threading.Event()

    def on_start(self, step):
        self.passes += 1
        if self.passes == self.at_pass:
            self.thread = threading.current_thread()
            _thread.interrupt_main()
            self.was_let_go = self.may_go_on.wait(30)

    def on_end(self, step):
        pass


@pytest.mark.parametrize("at_pass", [1, 12, 22])
def test_ctrl_c_neither_waits_for_the_compiler_nor_harms_it(install, ctrl_c, at_pass):
    advance = install().load().advance
    with event.install_listener("numba:run_pass", Stall(at_pass)) as stall:
        with pytest.raises(KeyboardInterrupt):
            advance(1)
        stall.may_go_on.set()
        stall.thread.join()
    assert stall.was_let_go and not advance.signatures
    assert gc.isenabled() and advance(1) == 2
