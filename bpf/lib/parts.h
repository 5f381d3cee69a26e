// Lets each layer keep state with a connection, an HTTP/2 stream or a running hook, of which the layers below
// know nothing. driver/state.h lays the parts out side by side, so reaching one costs no instruction.
#pragma once

#include "lib/base.h"

// Declares LAYER_OWNER(), which leads from a struct OWNER to its struct LAYER_OWNER. The owner is conn,
// http2_stream or work. The parts of the first two start as zero. One of work holds what the last hook left.
#define PART(owner, layer) INLINE struct layer##_##owner *layer##_##owner(const struct owner *whole)

// Has room made for a part. It means something only to driver/state.h.
#define REGISTER_PART(owner, layer)
