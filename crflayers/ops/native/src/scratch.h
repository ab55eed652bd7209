// Working memory, kept between calls: fresh pages cost more than the work done on them.
#pragma once
#include <cstdlib>
#include <new>
#include <vector>

#include "simd.h"
#if defined(__linux__)
#include <sys/mman.h>
#endif

class ScratchPool {
 public:
  struct Block {
    void* data;
    size_t bytes;
  };

  static ScratchPool& of_this_thread() {
    static thread_local ScratchPool pool;
    return pool;
  }
  ~ScratchPool() { trim(0); }

  Block take(size_t bytes) {
#if defined(__SANITIZE_ADDRESS__)
    void* exact = std::malloc(std::max<size_t>(bytes, 1));  // so that overruns are seen
    if (!exact) throw std::bad_alloc();
    return {exact, 0};
#endif
    const bool large = bytes >= HUGE_PAGE;
    auto fit = std::find_if(idle.begin(), idle.end(), [&](Block b) { return b.bytes >= bytes; });
    if (fit != idle.end() && (large || fit->bytes <= HUGE_PAGE)) {
      const Block block = *fit;
      idle.erase(fit);
      return block;
    }
    if (fit != idle.begin() && large == (fit[-1].bytes >= HUGE_PAGE)) {  // outgrown
      std::free(fit[-1].data);
      idle.erase(fit - 1);
    }
    const size_t alignment = large ? HUGE_PAGE : 64;
    Block block{nullptr, size_t(round_up(bytes + 1, alignment))};
    if (posix_memalign(&block.data, alignment, block.bytes)) throw std::bad_alloc();
#if defined(MADV_HUGEPAGE)
    if (large) madvise(block.data, block.bytes, MADV_HUGEPAGE);
#endif
    return block;
  }

  void give_back(Block block) {
    if (!block.bytes) return std::free(block.data);
    idle.insert(std::find_if(idle.begin(), idle.end(), [&](Block b) { return b.bytes >= block.bytes; }), block);
  }

  void trim(size_t kept_bytes) {
    size_t total = 0;
    for (Block block : idle) total += block.bytes;
    for (; total > kept_bytes; idle.pop_back()) {
      total -= idle.back().bytes;
      std::free(idle.back().data);
    }
  }

 private:
  static constexpr size_t HUGE_PAGE = 2 << 20;
  std::vector<Block> idle;  // ascending in size
};

// An uninitialised array.
template <class T> class Scratch {
 public:
  explicit Scratch(i64 count) : block(ScratchPool::of_this_thread().take(count * sizeof(T))) {}
  ~Scratch() { ScratchPool::of_this_thread().give_back(block); }
  Scratch(const Scratch&) = delete;
  operator T*() const { return static_cast<T*>(block.data); }

 private:
  ScratchPool::Block block;
};
