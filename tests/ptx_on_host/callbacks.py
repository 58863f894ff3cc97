"""Lets CuPy's compiled code call Python functions that may raise.

A callback from ctypes prints an exception and carries on, which would skip a kernel that failed.
"""

import ctypes

from benchmarks.counting_driver import redirect, signatures

_PYTHON = """
typedef __INTPTR_TYPE__ word;
void* PyObject_CallFunction(void*, const char*, ...);
word PyLong_AsSsize_t(void*);
void Py_DecRef(void*);
void* Py_BuildValue(const char*, ...);
int Py_IsInitialized(void);

// CuPy frees its modules and memory while Python shuts down, when the answers may be gone.
#define CALL(...) (Py_IsInitialized() ? PyObject_CallFunction(__VA_ARGS__) : Py_BuildValue("i", 0))

static word number(void* object, word on_error) {
    if (!object) return on_error;
    const word value = PyLong_AsSsize_t(object);
    Py_DecRef(object);
    return value;
}
"""


def _parameter(declared):
    """Return a parameter's type in C, and its code for `PyObject_CallFunction`."""
    if declared.startswith("PyObject"):
        return "void*", "O"
    if declared.startswith("unsigned"):
        return "unsigned", "I"
    is_int = declared.split()[0] == "int" or "cudaMemcpyKind" in declared
    return ("int", "i") if is_int else ("word", "n")


def _forwarder(name, result, parameters):
    # Cython adds parameters of its own, which Python's callers do not pass.
    passed = [_parameter(p) for p in parameters if p != "void" and "__pyx_skip" not in p]
    declared = ", ".join(f"{kind} value{at}" for at, (kind, _) in enumerate(passed))
    values = "".join(f", value{at}" for at in range(len(passed)))
    codes = "".join(code for _, code in passed)
    call = f'CALL(answer_{name}, "({codes})"{values})'
    # These are the values at which Cython looks for an exception.
    on_error = 0 if result == "intptr_t" else -1
    returned = f"(word){call}" if "*" in result else f"number({call}, {on_error})"
    return f"void* answer_{name}; word call_{name}({declared}) {{ return {returned}; }}"


def _refusal(name):
    def refuse(*_):
        raise NotImplementedError(f"the driver on the host does not serve {name}")

    return refuse


def serve(module, answers, compiler):
    """Point every function of a Cython module at its answer, or else at one that raises."""
    functions = signatures(module)
    forwarders = [_forwarder(name, *signature) for name, signature in functions.items()]
    library = compiler.load("\n".join([_PYTHON, *forwarders]))
    for name in functions:
        answer = answers.get(name) or _refusal(name)
        ctypes.c_void_p.in_dll(library, f"answer_{name}").value = id(answer)
        redirect(module, name, answer, ctypes.cast(library[f"call_{name}"], ctypes.c_void_p))
