// The splat: each vertex receives the weighted sum of the rows of its points. Neither form has a race.
#pragma once
#include "lattice.h"
#include "parallel.h"
#include "scratch.h"

template <class P> INLINE void prefetch_row(const float* row, const P& panel) {
  UNROLL for (int k = 0; k < P::count; ++k) __builtin_prefetch(row + panel.at[k]);
  if (P::count > 1 && P::width == 16) __builtin_prefetch(row + panel.at[P::count - 1] + P::width - 1);
}

// For many vertices: out[v - begin] gathers the points of vertex v. Most have very few, so the loop
// runs over entries and stores after each, rather than mispredict the end of every vertex.
inline void splat_by_vertex(const Lattice& lattice, const float* values, const float* scale, i64 channels, i64 begin, i64 end, float* out) {
  constexpr i64 AHEAD = 32;
  const i64 first = lattice.offsets[begin], stop = lattice.offsets[end];
  const i32* sources = lattice.sources;
  const float* weights = lattice.source_weights;
  const i64 prefetch_stop = std::min(stop, lattice.source_count - AHEAD);
  for_panels(channels, [=](auto panel) {
    using P = decltype(panel);
    using Bits = typename VectorOf<P::width>::ints;
    const i64 pitch = P::pitch(channels);
    typename P::V sum[P::count] = {};
    float* row = out;
    auto add = [&](i64 e, bool scaled) __attribute__((always_inline)) {
      const i64 source = sources[e], point = source & POINT_BITS, last = source >> 63;
      const float weight = scaled ? weights[e] * scale[point] : weights[e];
      UNROLL for (int k = 0; k < P::count; ++k) {
        sum[k] += weight * load<P::width>(values + point * pitch + panel.at[k]);
        store(row + panel.at[k], sum[k]);
        sum[k] = bits_as<typename P::V>(bits_as<Bits>(sum[k]) & i32(~last));
      }
      row += pitch & last;
    };
    i64 e = first;
    if (scale && P::width > 2)
      for (; e < prefetch_stop; ++e) {
        const i64 ahead = sources[e + AHEAD] & POINT_BITS;
        prefetch_row(values + ahead * pitch, panel);
        __builtin_prefetch(scale + ahead);
        add(e, true);
      }
    for (; e < stop; ++e) add(e, scale);
  });
}

template <int CORNERS, class P>
void scatter_points(const Lattice& lattice, const float* values, const float* scale, i64 channels, P panel, i64 begin, i64 end, float* sums) {
  const i64 corners = CORNERS ? CORNERS : lattice.corners;
  const i32* vertices = lattice.vertices;
  const float* weights = lattice.weights;
  for (i64 p = begin; p < end; ++p) {
    typename P::V row[P::count];
    const i64 ahead = std::min(p + 48, end - 1);
    __builtin_prefetch(vertices + ahead * corners), __builtin_prefetch(weights + ahead * corners);
    prefetch_row(values + ahead * P::pitch(channels), panel);
    UNROLL for (int k = 0; k < P::count; ++k) row[k] = (scale ? scale[p] : 1.f) * load<P::width>(values + p * P::pitch(channels) + panel.at[k]);
    UNROLL for (i64 m = 0; m < corners; ++m) {
      float* sum = sums + i64(vertices[p * corners + m]) * (P::count * P::width);
      const float weight = weights[p * corners + m];
      UNROLL for (int k = 0; k < P::count; ++k) store(sum + k * P::width, load<P::width>(sum + k * P::width) + weight * row[k]);
    }
  }
}

// For few vertices: stretches of points stream into private copies of them, which are then added.
inline void splat_by_point(const Lattice& lattice, const float* values, const float* scale, i64 channels, int threads, float* out) {
  const i64 copies = lattice.splat_copies(), count = lattice.vertex_count;
  for_panels(channels, [&](auto panel) {
    using P = decltype(panel);
    const i64 pitch = P::count * P::width, size = round_up(count * pitch, 16);
    Scratch<float> sums(copies * size);
    parallel_tasks(threads, copies, [&](i64 copy) {
      const i64 begin = lattice.points * copy / copies, end = lattice.points * (copy + 1) / copies;
      std::fill_n(sums + copy * size, size, 0.f);
      if (lattice.corners == 6) scatter_points<6>(lattice, values, scale, channels, panel, begin, end, sums + copy * size);
      else scatter_points<0>(lattice, values, scale, channels, panel, begin, end, sums + copy * size);
    });
    parallel_ranges(threads, count, ceil_div(4096, pitch), [&](i64 begin, i64 end) {
      float* __restrict total = sums;
      for (i64 copy = 1; copy < copies; ++copy)
        for (i64 i = begin * pitch; i < end * pitch; ++i) total[i] += total[copy * size + i];
      for (i64 v = begin; v < end; ++v) {
        UNROLL for (int k = 0; k < P::count; ++k) store(out + v * channels + panel.at[k], load<P::width>(total + v * pitch + k * P::width));
      }
    });
  });
}
