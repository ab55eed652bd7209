// The C interface that crflayers/ops/native/library.py calls. It knows neither Python nor torch.
// Functions return 0, or 1 when memory ran out.
#include "build.h"
#include "labels.h"
#include "message.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

namespace {

constexpr size_t IDLE_SCRATCH_BYTES = size_t(256) << 20;
thread_local int scratch_holders = 0;

void trim_scratch() {
  if (!scratch_holders) ScratchPool::of_this_thread().trim(IDLE_SCRATCH_BYTES);
}

template <class F> int guarded(F&& work) {
  try {
    work();
  } catch (const std::bad_alloc&) {
    ScratchPool::of_this_thread().trim(0);
    return 1;
  }
  trim_scratch();
  return 0;
}

}  // namespace

// 2 for AVX-512, 1 for AVX2, 0 for neither.
EXPORT int crf_processor_level() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma") || !__builtin_cpu_supports("bmi2")) return 0;
  return 1 + (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
              __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw"));
#else
  return 0;
#endif
}

EXPORT void crf_use_team_launcher(TeamLauncher launcher) { team_launcher = launcher; }

// While held, this thread keeps all its working memory between calls.
EXPORT void crf_hold_scratch(int change) {
  scratch_holders += change;
  trim_scratch();
}

EXPORT int crf_build_lattice(const Features* features, Lattice* lattice, Allocator allocate, int threads) {
  return guarded([&] { build_lattice(*features, *lattice, allocate, threads); });
}

EXPORT int crf_message(const Message* message, int threads) {
  return guarded([&] { pass_message(*message, threads); });
}

EXPORT int crf_vertex_products(const Message* m, int threads) {
  return guarded([&] {
    const BlurredVertices vertices(*m->lattice, m->values, m->of_lattice.pre, m->channels, m->transposed, threads);
    parallel_ranges(threads, m->lattice->points, 4096, [&](i64 begin, i64 end) { vertices.products(m->probe, begin, end, m->out); });
  });
}

EXPORT int crf_activation_adjoint(const Message* m, int threads) {
  return guarded([&] { activation_adjoint(m->values, m->probe, m->batch * m->points, m->channels, m->activation, threads, m->out); });
}

EXPORT int crf_label_ratios(const Logits* logits, const uint8_t* mask, float* ratios, int threads) {
  return guarded([&] { label_ratios(*logits, mask, threads, ratios); });
}

EXPORT int crf_gather_labels(const Logits* logits, float* scores, float* marginals, int threads) {
  return guarded([&] { gather_labels(*logits, threads, scores, marginals); });
}

EXPORT int crf_scatter_labels(const Logits* logits, const float* result, int result_is_scores, int skip, float* out, int threads) {
  return guarded([&] { scatter_labels(*logits, result, result_is_scores, skip, threads, out); });
}
