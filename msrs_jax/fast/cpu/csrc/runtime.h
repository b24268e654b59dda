// What a kernel is given: its arrays, XLA's threads and scratch memory.
#pragma once

#include <new>

#include "buffer_cache.h"
#include "simd.h"

namespace msrs {

struct Array {
  float* data;
  const int64_t* shape;
  Index size, channels;
};

class Threads {
 public:
  explicit Threads(void* pool);
  Index count() const { return count_; }

  // Runs body(0) ... body(tasks - 1) in any order, on any threads. `work`, roughly in cycles, keeps small
  // jobs on the calling thread. A sum must never depend on which thread ran which task.
  template <class Body>
  void run(Index tasks, double work, const Body& body) const {
    share(tasks, work, [](const void* f, Index task) { (*static_cast<const Body*>(f))(task); }, &body);
  }

 private:
  void share(Index tasks, double work, void (*call)(const void*, Index), const void* body) const;
  void* pool_;
  Index count_;
};

struct Call {
  Array in[9], out[2];
  const int64_t* spec;
  Threads threads;
};

// Uninitialised floats on a cache line's boundary.
class Buffer {
 public:
  explicit Buffer(Index size = 0) { reserve(size); }
  Buffer(const Buffer&) = delete;
  ~Buffer() { release(); }
  float* data() const { return data_; }

  float* reserve(Index size) {
#ifdef __SANITIZE_ADDRESS__
    if (size < size_) release();  // room left from an earlier task would hide an overrun
#endif
    if (size > size_) {
      release();
      void* data;
      if (allocate(&data, 64, 4 * size)) throw std::bad_alloc();
      data_ = static_cast<float*>(data), size_ = size;
    }
    return data_;
  }

 private:
  void release() {
    msrs::release(data_);
    data_ = nullptr, size_ = 0;
  }
  float* data_ = nullptr;
  Index size_ = 0;
};

// One of this thread's four buffers, valid until the task ends.
float* scratch(int slot, Index size);

// The kernels, under the names that Python calls them by.
#define MSRS_KERNELS(X) \
  X(conv_forward)       \
  X(conv_input_grad)    \
  X(conv_kernel_grad)   \
  X(conv_chain)         \
  X(bias_grad)          \
  X(relu_bias_grad)     \
  X(moments)            \
  X(norm_forward)       \
  X(norm_sums)          \
  X(norm_grad)          \
  X(norm_pool_forward)  \
  X(norm_pool_grad)     \
  X(pool_forward)       \
  X(pool_grad)          \
  X(crops_project)      \
  X(crops_pool)         \
  X(crops_mean)         \
  X(hfse_branch)

#define MSRS_DECLARE(name) void name(const Call&);
MSRS_KERNELS(MSRS_DECLARE)

}  // namespace msrs
