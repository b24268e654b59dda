// Keeps large blocks of memory from one step to the next.
//
// XLA takes a step's temporaries as one aligned block and frees it at the end. By default glibc unmaps it, so
// every step faults it in again. Told to keep it, glibc seldom fits the next block into the hole, and several
// stay resident. jaxlib has no setting for its allocator, so its two imports are pointed here instead.
#include "buffer_cache.h"

#include <cstdint>
#include <cstdlib>

#if defined(__GLIBC__) && (defined(__x86_64__) || defined(__aarch64__))
#define MSRS_KEEPS_BLOCKS
#include <link.h>
#include <malloc.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstring>
#include <mutex>
#endif

namespace msrs {

#ifndef MSRS_KEEPS_BLOCKS

int allocate(void** result, size_t alignment, size_t size) { return posix_memalign(result, alignment, size); }
void release(void* data) { free(data); }
bool keep_blocks() { return false; }

#else

namespace {

constexpr size_t kLarge = 16 << 20, kHugePage = 2 << 20;
constexpr std::chrono::milliseconds kPatience(100);

// Each is an ordinary allocation, so one that is freed behind our back is only lost to the cache.
struct Block {
  void* data;
  size_t size;
  bool idle;
} blocks[64];
size_t peak;  // the most bytes that have been in use at once
std::mutex mutex;
std::condition_variable released;
std::atomic<bool> keeping{false};

size_t bytes(bool idle) {
  size_t total = 0;
  for (const Block& block : blocks) total += block.idle == idle ? block.size : 0;
  return total;
}

Block* find(size_t size, bool idle) {
  for (Block& block : blocks)
    if (block.idle == idle && block.size == size) return &block;
  return nullptr;
}

// Idle blocks may add an eighth to the peak, and no more. The largest go first.
void make_room(size_t size) {
  const size_t used = bytes(false) + size;
  if (used > peak) peak = used, malloc_trim(0);  // what compiling left behind would add to the new peak
  while (used + bytes(true) > peak + peak / 8) {
    Block* largest = std::max_element(std::begin(blocks), std::end(blocks), [](auto& a, auto& b) {
      return a.idle * a.size < b.idle * b.size;
    });
    free(largest->data);
    *largest = {};
  }
}

// Points one of a library's imported functions at another.
bool redirect(const dl_phdr_info& library, const char* name, void* replacement) {
  const uintptr_t base = library.dlpi_addr, page = sysconf(_SC_PAGESIZE);
  uintptr_t tags[DT_NUM] = {}, sealed_from = 0, sealed_to = 0;
  for (const auto* part = library.dlpi_phdr; part < library.dlpi_phdr + library.dlpi_phnum; ++part) {
    const uintptr_t start = base + part->p_vaddr;
    if (part->p_type == PT_GNU_RELRO) sealed_from = start & -page, sealed_to = (start + part->p_memsz) & -page;
    if (part->p_type != PT_DYNAMIC) continue;
    for (auto* entry = reinterpret_cast<const Elf64_Dyn*>(start); entry->d_tag != DT_NULL; ++entry)
      if (uint64_t(entry->d_tag) < DT_NUM) tags[entry->d_tag] = entry->d_un.d_ptr;
  }
  // The loader has made these addresses absolute, unless the library is of an unusual kind.
  if (tags[DT_PLTREL] != DT_RELA || std::min({tags[DT_JMPREL], tags[DT_SYMTAB], tags[DT_STRTAB]}) < base)
    return false;
  const auto* imports = reinterpret_cast<const Elf64_Rela*>(tags[DT_JMPREL]);
  const auto* symbols = reinterpret_cast<const Elf64_Sym*>(tags[DT_SYMTAB]);
  const auto* names = reinterpret_cast<const char*>(tags[DT_STRTAB]);
  for (size_t i = 0; i < tags[DT_PLTRELSZ] / sizeof *imports; ++i) {
    if (std::strcmp(names + symbols[ELF64_R_SYM(imports[i].r_info)].st_name, name)) continue;
    const uintptr_t slot = base + imports[i].r_offset;
    void* start = reinterpret_cast<void*>(slot & -page);
    if (mprotect(start, page, PROT_READ | PROT_WRITE)) return false;
    __atomic_store_n(reinterpret_cast<void**>(slot), replacement, __ATOMIC_SEQ_CST);
    if (slot >= sealed_from && slot < sealed_to) mprotect(start, page, PROT_READ);
    return true;
  }
  return false;
}

}  // namespace

int allocate(void** result, size_t alignment, size_t size) {
  if (size < kLarge || size > PTRDIFF_MAX / 2 || alignment > kHugePage || !keeping)
    return posix_memalign(result, alignment, size);
  std::unique_lock<std::mutex> lock(mutex);
  // XLA gives a result just before it frees the temporaries, so a twin that would raise the peak is worth a wait.
  if (find(size, false) && bytes(false) + size > peak)
    released.wait_for(lock, kPatience, [&] { return find(size, true); });
  if (Block* block = find(size, true)) {
    block->idle = false, *result = block->data;
    return 0;
  }
  const size_t before = peak;
  make_room(size);
  if (const int error = posix_memalign(result, kHugePage, size)) return peak = before, error;
  madvise(*result, size, MADV_HUGEPAGE);
  for (Block& block : blocks)
    if (block.data == *result) block = {};
  Block* spare = std::find_if(std::begin(blocks), std::end(blocks), [](auto& block) { return !block.data; });
  if (spare != std::end(blocks)) *spare = {*result, size, false};
  return 0;
}

void release(void* data) {
  if (data && reinterpret_cast<uintptr_t>(data) % kHugePage == 0) {
    std::lock_guard<std::mutex> lock(mutex);
    for (Block& block : blocks) {
      if (block.data != data) continue;
      if ((block.idle = malloc_usable_size(data) >= block.size)) return released.notify_all();
      block = {};
    }
  }
  free(data);
}

bool keep_blocks() {
  dl_iterate_phdr(
      [](dl_phdr_info* library, size_t, void*) {
        if (std::strstr(library->dlpi_name, "/libjax_common.so"))
          keeping = redirect(*library, "free", reinterpret_cast<void*>(release)) &&
                    redirect(*library, "posix_memalign", reinterpret_cast<void*>(allocate));
        return 0;
      },
      nullptr);
  return keeping;
}

#endif

}  // namespace msrs
