// An allocator that keeps large blocks for their next use.
#pragma once

#include <cstddef>

namespace msrs {

// posix_memalign and free, until keep_blocks is called.
int allocate(void** result, size_t alignment, size_t size);
void release(void* data);

// From now on large blocks are kept, XLA's among them. False, with nothing kept, where that cannot be arranged.
bool keep_blocks();

}  // namespace msrs
