#include "textflag.h"

// func prefetch(first *bucket, lines []line)
TEXT ·prefetch(SB), NOSPLIT, $0-32
	MOVQ  first+0(FP), AX
	MOVQ  lines_base+8(FP), BX
	MOVQ  lines_len+16(FP), CX
	TESTQ CX, CX
	JZ    done

next:
	MOVL  (BX), DX
	SHLQ  $6, DX // lineBytes
	LONG  $0x100c0d0f // PREFETCHW (AX)(DX*1), which the assembler lacks
	ADDQ  $4, BX
	DECQ  CX
	JNZ   next

done:
	RET
