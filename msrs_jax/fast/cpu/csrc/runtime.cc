// The only file that knows XLA: its handlers and its thread pool.
#include "runtime.h"

#include <atomic>
#include <cfenv>
#include <chrono>
#include <condition_variable>
#include <memory>
#include <mutex>
#include <vector>

#ifdef __linux__
#include <sched.h>
#endif

#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

namespace msrs {
namespace {

constexpr double kCyclesWorthAThread = 1e5;
constexpr std::chrono::microseconds kSpin(100);

Index core() {
#ifdef __linux__
  return most(sched_getcpu(), 0);
#else
  static std::atomic<Index> threads{0};
  thread_local const Index own = threads++;
  return own;
#endif
}

// The caller takes tasks too, and waits only for tasks that another thread has begun. So a busy pool cannot
// deadlock it, and a helper that starts late finds nothing left and never touches `body`.
struct Job {
  void (*call)(const void*, Index);
  const void* body;
  Index tasks;
  std::fenv_t rounding;
  struct alignas(64) Part {
    std::atomic<Index> taken{0};
  };
  std::vector<Part> parts;
  std::atomic<Index> done{0};
  std::atomic<bool> out_of_memory{false};
  std::mutex mutex;
  std::condition_variable finished;

  // A core starts on its own part of the tasks. It then reads what it wrote in the layer before, and what it
  // fetches ahead is its own.
  void work() {
    const Index count = parts.size(), own = core();
    Index mine = 0;
    for (Index i = 0; i < count; ++i) {
      const Index part = (own + i) % count, first = tasks * part / count, end = tasks * (part + 1) / count;
      for (Index task; (task = first + parts[part].taken++) < end; ++mine) {
        try {
          call(body, task);
        } catch (const std::bad_alloc&) {
          out_of_memory = true;
        }
      }
    }
    if (mine && (done += mine) == tasks) {
      std::lock_guard<std::mutex> lock(mutex);
      finished.notify_one();
    }
  }

  // Threads must agree on whether denormals are flushed, or the result would depend on who ran what.
  void help() {
    std::fenv_t own;
    std::fegetenv(&own);
    std::fesetenv(&rounding);
    work();
    std::fesetenv(&own);
  }

  void wait() {
    auto until = std::chrono::steady_clock::now() + kSpin;
    while (done != tasks && std::chrono::steady_clock::now() < until) {
    }
    std::unique_lock<std::mutex> lock(mutex);
    finished.wait(lock, [&] { return done == tasks; });
  }
};

Array view(const ffi::AnyBuffer& buffer) {
  auto shape = buffer.dimensions();
  return {static_cast<float*>(buffer.untyped_data()), shape.begin(), Index(buffer.element_count()),
          shape.back()};
}

struct Handler {
  void (*kernel)(const Call&);

  ffi::Error operator()(ffi::ThreadPool pool, ffi::Span<const int64_t> spec, ffi::RemainingArgs args,
                        ffi::RemainingRets results) const {
    Call call{{}, {}, spec.begin(), Threads(&pool)};
    for (size_t i = 0; i < args.size(); ++i) call.in[i] = view(*args.get<ffi::AnyBuffer>(i));
    for (size_t i = 0; i < results.size(); ++i) call.out[i] = view(**results.get<ffi::AnyBuffer>(i));
    try {
      kernel(call);
    } catch (const std::bad_alloc&) {
      return ffi::Error(ffi::ErrorCode::kResourceExhausted, "Out of memory in a CPU kernel");
    }
    return ffi::Error::Success();
  }
};

ffi::Ffi* bind(void (*kernel)(const Call&)) {
  return ffi::Ffi::Bind()
      .Ctx<ffi::ThreadPool>()
      .Attr<ffi::Span<const int64_t>>("spec")
      .RemainingArgs()
      .RemainingRets()
      .To(Handler{kernel})
      .release();
}

}  // namespace

Threads::Threads(void* pool)
    : pool_(pool), count_(most(static_cast<ffi::ThreadPool*>(pool)->num_threads(), 1)) {}

void Threads::share(Index tasks, double work, void (*call)(const void*, Index), const void* body) const {
  Index helpers = least(least(count_, tasks), Index(work / kCyclesWorthAThread)) - 1;
  if (helpers <= 0) {
    for (Index task = 0; task < tasks; ++task) call(body, task);
    return;
  }
  auto job = std::make_shared<Job>();
  job->call = call, job->body = body, job->tasks = tasks, job->parts = std::vector<Job::Part>(helpers + 1);
  std::fegetenv(&job->rounding);
  while (helpers--) static_cast<ffi::ThreadPool*>(pool_)->Schedule([job] { job->help(); });
  job->work();
  job->wait();
  if (job->out_of_memory) throw std::bad_alloc();
}

float* scratch(int slot, Index size) {
  thread_local Buffer buffers[4];
  return buffers[slot].reserve(size);
}

}  // namespace msrs

#define EXPORT extern "C" __attribute__((visibility("default")))
#define DEFINE_HANDLER(name)                                    \
  EXPORT XLA_FFI_Error* msrs_##name(XLA_FFI_CallFrame* frame) { \
    static ffi::Ffi* handler = msrs::bind(msrs::name);          \
    return handler->Call(frame);                                \
  }
MSRS_KERNELS(DEFINE_HANDLER)

#define NAME(name) "msrs_" #name " "
EXPORT const char* msrs_kernels() { return MSRS_KERNELS(NAME); }
EXPORT int msrs_keep_blocks() { return msrs::keep_blocks(); }
EXPORT int msrs_has_dot_products() { return MSRS_DOT_PRODUCTS; }
