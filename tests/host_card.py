"""A stand-in for a GPU: the very text that goes to NVPTX, compiled for the host."""

import contextlib
import ctypes
import re

import numpy as np

from jaxepi.compiler import cpu
from jaxepi.compiler.cuda.threads import BLOCK

GUARD = 4096
REGISTER = """
@{name} = internal global i32 0
define internal i32 @read.{name}.x() {{
%x = load i32, ptr @{name}
ret i32 %x
}}
"""
LAUNCHER = """
define void @launch(ptr %given, i32 %threads) {{
{loads}
br label %next
next:
%after = phi i32 [%threads, %0], [%thread, %next]
%thread = sub i32 %after, 1
%block = udiv i32 %thread, {block}
%within = urem i32 %thread, {block}
store i32 %block, ptr @ctaid
store i32 %within, ptr @tid
call void @kernel({arguments})
%more = icmp ne i32 %thread, 0
br i1 %more, label %next, label %done
done:
ret void
}}
"""


class HostCard:
    """Its memory starts as junk, and must not be written outside what was asked for."""

    def __init__(self, most_bytes=2**31):
        self.most_bytes, self.texts, self.launches = most_bytes, [], []

    def loaded(self, text):
        self.texts.append(text)
        kinds = re.findall(r"(i64|ptr)[^,]*", re.search(r"@kernel\((.*)\)", text)[1])
        loads = "\n".join(
            f"%at{i} = getelementptr i64, ptr %given, i64 {i}\n%a{i} = load {kind}, ptr %at{i}"
            for i, kind in enumerate(kinds)
        )
        arguments = ", ".join(f"{kind} %a{i}" for i, kind in enumerate(kinds))
        text = re.sub(r"declare i32 @llvm.nvvm.*|ptx_kernel", "", text)
        text = text.replace("llvm.nvvm.read.ptx.sreg", "read")
        text += REGISTER.format(name="tid") + REGISTER.format(name="ctaid")
        text += LAUNCHER.format(loads=loads, block=BLOCK, arguments=arguments)
        return cpu.loaded(text, optimised=False)

    @contextlib.contextmanager
    def memory(self, size):
        if size > self.most_bytes:
            raise MemoryError
        room = np.full(size + 2 * GUARD, 0xA5, np.uint8)
        yield room.ctypes.data + GUARD
        assert (room[:GUARD] == 0xA5).all() and (room[-GUARD:] == 0xA5).all()

    def upload(self, address, array):
        ctypes.memmove(address, array.ctypes.data, array.nbytes)

    def download(self, address, array):
        ctypes.memmove(array.ctypes.data, address, array.nbytes)

    def launch(self, kernel, threads, *arguments):
        self.launches.append(threads)
        kind = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int32)
        given = np.array(arguments, np.uint64)
        kind(kernel.get_function_address("launch"))(given.ctypes.data, -(-threads // BLOCK) * BLOCK)
