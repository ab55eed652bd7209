// Builds a lattice by sorting its keys. In key order, neighbours are found by a linear merge, the
// blur reads memory in streams, and the splat is a race-free sum over each vertex's own points.
#pragma once
#include "embed.h"
#include "sort.h"

// An item is a key above the index of its entry (point * corners + corner). WIDE keys do not fit:
// the item holds their leading bits, and the whole keys lie in a separate array.
template <bool WIDE> class LatticeBuilder {
 public:
  LatticeBuilder(const Features& features, const KeyLayout& layout, Lattice& lattice, int threads)
      : features(features), layout(layout), lattice(lattice), threads(threads), words(WIDE ? layout.words : 1),
        entries(lattice.points * lattice.corners), entry_bits(bit_length(entries)),
        key_bits(std::min(bit_length(layout.span[0]), 64 - entry_bits)), entry_mask((u64(1) << entry_bits) - 1),
        items(entries), wide_keys(WIDE ? entries * words : 0) {}

  void build(u64* keys) {
    sort_entries();
    lattice.vertex_count = first_vertex.back(), lattice.source_count = entries;
    parallel_tasks(threads, bounds.size() - 1, [&](i64 bucket) { number_vertices(bucket, keys, lattice.offsets); });
    lattice.offsets[lattice.vertex_count] = i32(entries);
  }

 private:
  const Features& features;
  const KeyLayout& layout;
  Lattice& lattice;
  const int threads, words;
  const i64 entries;
  const int entry_bits, key_bits;
  const u64 entry_mask;
  Scratch<u64> items, wide_keys;
  std::vector<i64> bounds, first_vertex;  // per bucket

  const u64* wide_key(u64 item) const { return wide_keys + (item & entry_mask) * words; }

  INLINE bool differ(u64 a, u64 b, u64 mask) const {
    return WIDE ? !std::equal(wide_key(a), wide_key(a) + words, wide_key(b)) : (a ^ b) > mask;
  }

  void sort_entries() {
    const int top_bits = std::min({key_bits, 12, entry_bits}), top_shift = entry_bits + key_bits - top_bits;
    {
      Scratch<u64> unsorted(entries);
      u64 *out = unsorted, *wide = wide_keys;
      const int dropped = bit_length(layout.span[0]) - key_bits, up = entry_bits, stride = words;
      embed(features, layout, lattice, threads, [=](i64 entry, int word, u64 key) {
        if (WIDE) wide[entry * stride + word] = key;
        if (word == 0) out[entry] = (WIDE ? key >> dropped : key) << up | u64(entry);
      });
      bounds = spread(unsorted, items, entries, top_shift, top_bits, threads);
    }
    first_vertex.assign(bounds.size(), 0);
    parallel_tasks(threads, bounds.size() - 1, [&](i64 bucket) {
      u64 *begin = items + bounds[bucket], *end = items + bounds[bucket + 1];
      sort_bucket(begin, end - begin, entry_bits, top_shift);
      if (WIDE) break_ties(begin, end);
      i64 distinct = 1;
      for (const u64* item = begin + 1; item < end; ++item) distinct += differ(item[-1], item[0], entry_mask);
      first_vertex[bucket + 1] = distinct;
    });
    for (size_t bucket = 1; bucket < bounds.size(); ++bucket) first_vertex[bucket] += first_vertex[bucket - 1];
  }

  void break_ties(u64* begin, u64* end) const {
    for (u64* stop; begin < end; begin = stop) {
      stop = std::find_if(begin, end, [&](u64 item) { return (item ^ *begin) > entry_mask; });
      std::stable_sort(begin, stop, [&](u64 a, u64 b) {
        return std::lexicographical_compare(wide_key(a), wide_key(a) + words, wide_key(b), wide_key(b) + words);
      });
    }
  }

  void number_vertices(i64 bucket, u64* __restrict keys, i32* __restrict offsets) const {
    const Lattice out = lattice;
    const u64 *sorted = items, mask = entry_mask;
    const int down = entry_bits;
    const i64 end = bounds[bucket + 1];
    const double per_corner = 1. / out.corners;
    i64 vertex = first_vertex[bucket], first_entry = bounds[bucket];
    for (i64 i = bounds[bucket]; i < end; ++i) {
      const i64 entry = sorted[i] & mask, ahead = sorted[std::min(i + 16, end - 1)] & mask;
      __builtin_prefetch(out.weights + ahead);
      __builtin_prefetch(out.vertices + ahead, 1);
      const bool last = i + 1 == end || differ(sorted[i], sorted[i + 1], mask);
      out.vertices[entry] = i32(vertex);
      out.source_weights[i] = out.weights[entry];
      out.sources[i] = i32(uint32_t((entry + 0.5) * per_corner) | uint32_t(last) << 31);
      offsets[vertex] = i32(first_entry);
      if (!WIDE) keys[vertex] = sorted[i] >> down;
      else if (last) std::copy_n(wide_key(sorted[i]), words, keys + vertex * words);
      first_entry += (i + 1 - first_entry) & -i64(last);
      vertex += last;
    }
  }
};

// Where keys are few enough for one bit each, a vertex's number is a count of bits, and nothing is
// sorted. Gives up if the vertices turn out so many that the splat needs sorted sources.
inline bool build_by_counting(const Features& features, const KeyLayout& layout, Lattice& lattice, u64* keys, int threads) {
  const i64 entries = lattice.points * lattice.corners, words = layout.span[0] / 64 + 1;
  Scratch<u64> bitmap(words);
  u64* bits = bitmap;
  i32* vertices = lattice.vertices;
  std::fill_n(bits, words, 0);
  embed(features, layout, lattice, threads, [=](i64 entry, int, u64 key) {
    vertices[entry] = i32(key);
    const u64 bit = u64(1) << key % 64;
    if (!(__atomic_load_n(bits + key / 64, __ATOMIC_RELAXED) & bit)) __atomic_fetch_or(bits + key / 64, bit, __ATOMIC_RELAXED);
  });
  Scratch<i32> counts(words);
  i32 *before = counts, total = 0;
  for (i64 w = 0; w < words; ++w) before[w] = std::exchange(total, total + __builtin_popcountll(bits[w]));
  lattice.vertex_count = total, lattice.source_count = 0;
  if (lattice.splat_copies() == 1) return false;
  parallel_ranges(threads, entries, 1 << 16, [=](i64 begin, i64 end) {
    for (i64 e = begin; e < end; ++e) {
      const uint32_t key = vertices[e];
      vertices[e] = before[key / 64] + __builtin_popcountll(bits[key / 64] & ((u64(1) << key % 64) - 1));
    }
  });
  for (i64 w = 0, v = 0; w < words; ++w)
    for (u64 rest = bits[w]; rest; rest &= rest - 1) keys[v++] = 64 * w + __builtin_ctzll(rest);
  return true;
}

// Leaves the keys of the vertices in `keys`. The caller can then size the arrays for their links.
inline void find_vertices(const Features& features, Lattice& lattice, u64* keys, int threads) {
  const KeyLayout layout(features);
  const bool countable = layout.words == 1 && layout.span[0] < u64(std::min<i64>(32 * lattice.points * lattice.corners, POINT_BITS));
  if (countable && build_by_counting(features, layout, lattice, keys, threads)) return;
  if (layout.words == 1 && bit_length(layout.span[0]) + bit_length(lattice.points * lattice.corners) <= 64)
    LatticeBuilder<false>(features, layout, lattice, threads).build(keys);
  else
    LatticeBuilder<true>(features, layout, lattice, threads).build(keys);
}
