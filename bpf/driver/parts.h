// The parts that driver/state.h lays out. It reads this file several times.

REGISTER_PART(conn, request)
REGISTER_PART(work, request)
REGISTER_PART(conn, protocol)
REGISTER_PART(work, protocol)
REGISTER_PART(conn, inject)
REGISTER_PART(http2_stream, inject)
REGISTER_PART(work, inject)
REGISTER_PART(conn, driver)
REGISTER_PART(work, driver)
#include "runtimes/registry.h"
