"""Compiling a function only inside its callers, which shortens the first run.

This module rests on Numba's private parts; if they have moved, importing it fails.
"""

from typing import Any

from llvmlite import binding as llvm
from numba.core import codegen, compiler, cpu

for _owner, _part in (
    (codegen.JITCodeLibrary, "_optimize_final_module"),
    (codegen.JITCodeLibrary, "_get_module_for_linking"),
    (compiler.Compiler, "compile_extra"),
    (cpu.CPUTargetOptions, "_nrt"),
):
    if not hasattr(_owner, _part):
        raise ImportError(f"Numba's {_owner.__name__} has no {_part}")


class _ForLinking(codegen.JITCodeLibrary):
    """Numba would optimise and assemble a function on its own, and again inside each of its callers."""

    _final_module: Any

    def _optimize_final_module(self) -> None:
        try:
            full_module = self._final_module.clone()
            for function in full_module.functions:
                if not function.is_declaration and function.linkage == llvm.Linkage.external:
                    function.linkage = "linkonce_odr"
            # Numba goes on to store each function's environment in a variable of the assembled module.
            names = [
                variable.name for variable in full_module.global_variables if variable.linkage == llvm.Linkage.common
            ]
            stub = llvm.parse_assembly("\n".join(f'@"{name}" = common global i8* null' for name in names))
        except (AttributeError, RuntimeError):  # another version of Numba or of LLVM
            super()._optimize_final_module()
        else:
            self.whole, self._final_module = full_module, stub

    def _get_module_for_linking(self) -> Any:
        return self.whole if hasattr(self, "whole") else super()._get_module_for_linking()


class _LinkingCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _ForLinking(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def linking_options(counts_references: bool) -> dict[str, Any]:
    return {"pipeline_class": _LinkingCompiler, "_nrt": counts_references}
