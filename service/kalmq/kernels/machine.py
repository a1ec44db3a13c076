"""LLVM's part: from intermediate code to an object file, and from that to an address."""

import os
from functools import cache
from typing import Any

from llvmlite import binding as llvm

_engines: list[Any] = []
"""Each holds the code of one entry point, for as long as the process lives."""


@cache
def _processor() -> tuple[str, str]:
    """Its name and features. $KALMQ_CPU names another than this one, such as `generic`."""
    if name := os.environ.get("KALMQ_CPU"):
        return name, ""
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return "generic", ""


def describe_processor() -> str:
    return f"{llvm.get_process_triple()} {_processor()}"


def _machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    kind, (name, features) = llvm.Target.from_triple(llvm.get_process_triple()), _processor()
    # LLVM's loader places x86 code only with absolute addresses.
    placing = "static" if kind.name.startswith("x86") else "default"
    return kind.create_target_machine(name, features, reloc=placing, codemodel="jitdefault", jit=True)


def assemble(text: str) -> bytes:
    machine = _machine()
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    # Loops here are too short to gain from it, and it would take a quarter of the compile.
    options.loop_vectorization = options.loop_interleaving = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return bytes(machine.emit_object(module))


def place(code: bytes, symbol: str) -> int:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return int(engine.get_function_address(symbol))
