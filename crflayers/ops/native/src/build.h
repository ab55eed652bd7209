// Builds a lattice by sorting its keys. In key order, neighbours are found by a linear merge, the
// blur reads memory in streams, and the splat is a race-free sum over each vertex's own points.
#pragma once
#include "embed.h"
#include "sort.h"

// Asks the caller for the arrays whose sizes depend on the data. Returns whether it has made them.
using Allocator = int (*)(Lattice*);

// An item is a key above the index of its entry (point * corners + corner). WIDE keys do not fit:
// the item holds their leading bits, and the whole keys lie in a separate array.
template <bool WIDE> class LatticeBuilder {
 public:
  LatticeBuilder(const Features& features, const KeyLayout& layout, Lattice& lattice, int threads)
      : features(features), layout(layout), lattice(lattice), threads(threads), words(WIDE ? layout.words : 1),
        entries(lattice.points * lattice.corners), entry_bits(bit_length(entries)),
        key_bits(std::min(bit_length(layout.span[0]), 64 - entry_bits)), entry_mask((u64(1) << entry_bits) - 1),
        items(entries), wide_keys(WIDE ? entries * words : 0) {}

  void build(Allocator allocate) {
    sort_entries();
    lattice.vertex_count = first_vertex.back();
    Scratch<u64> keys((lattice.vertex_count + 1) * words);
    Scratch<i32> offsets(lattice.vertex_count + 1);
    parallel_tasks(threads, bounds.size() - 1, [&](i64 bucket) { number_vertices(bucket, keys, offsets); });
    offsets[lattice.vertex_count] = i32(entries);
    std::fill_n(keys + lattice.vertex_count * words, words, ~u64(0));  // ends every merge
    const std::vector<i32> cells = find_cells(keys);
    lattice.cell_count = cells.size() - 1;
    if (allocate(&lattice) != 1) throw std::bad_alloc();
    std::copy(cells.begin(), cells.end(), lattice.cells);
    std::copy_n(&offsets[0], lattice.vertex_count + 1, lattice.offsets);
    link_neighbours(keys);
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

  // The order of key + step against other.
  INLINE int compare(const u64* key, const u64* step, const u64* other) const {
    for (int w = 0; w < (WIDE ? words : 1); ++w)
      if (!WIDE || key[w] + step[w] != other[w]) return (key[w] + step[w] > other[w]) - (key[w] + step[w] < other[w]);
    return 0;
  }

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

  std::vector<i32> find_cells(const u64* keys) const {
    const int digit = int(std::min<i64>(CELL_AXES - 1, features.dims)), word = layout.word_of[digit];
    std::vector<i32> cells;
    u64 limit = 0;
    for (i64 v = 0; v < lattice.vertex_count; ++v) {
      const u64* key = keys + v * words;
      if (v && key[word] < limit && (!WIDE || std::equal(key, key + word, key - words))) continue;
      cells.push_back(i32(v));
      limit = (key[word] / layout.stride[digit] + 1) * layout.stride[digit];
    }
    cells.push_back(i32(lattice.vertex_count));
    return cells;
  }

  // The first vertex whose key is at least that of `vertex` plus a step.
  i64 first_beyond(const u64* keys, i64 vertex, const u64* step) const {
    i64 low = vertex, high = lattice.vertex_count;
    while (low < high) {
      const i64 middle = (low + high) / 2;
      if (compare(keys + vertex * words, step, keys + middle * words) > 0) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  // Merges the keys plus a step with the keys. A merge is one chain of dependent loads, so each
  // task advances several at once, without branches.
  void link_neighbours(const u64* keys) const {
    constexpr int MERGES = 4;
    const i64 count = lattice.vertex_count, grain = 4096, parts = ceil_div(count, MERGES * grain);
    parallel_tasks(threads, parts * lattice.corners, [&](i64 task) {
      const i64 axis = task % lattice.corners, stride = WIDE ? words : 1;
      const u64* step = layout.step[axis];
      i32 *below = lattice.neighbours + axis * 2 * count, *above = below + count;
      i64 low[MERGES], high[MERGES], low_end[MERGES], high_end[MERGES];
      for (int m = 0; m < MERGES; ++m) {
        low[m] = std::min(count, (task / lattice.corners * MERGES + m) * grain);
        low_end[m] = std::min(count, low[m] + grain);
        high[m] = low[m] ? first_beyond(keys, low[m], step) : 0;
        high_end[m] = first_beyond(keys, low_end[m], step);
      }
      auto advance = [&](i64& i, i64& j) {
        const int order = compare(keys + i * stride, step, keys + j * stride);
        const i32 missing = -i32(order != 0);
        above[i] = i32(j) | missing;
        below[j] = i32(i) | missing;
        i += order <= 0;
        j += order >= 0;
      };
      auto safe_steps = [&](int m) { return std::min(low_end[m] - low[m], high_end[m] - high[m]); };
      for (i64 steps; (steps = std::min({safe_steps(0), safe_steps(1), safe_steps(2), safe_steps(3)})) > 0;)
        while (steps--) {
          UNROLL for (int m = 0; m < MERGES; ++m) advance(low[m], high[m]);
        }
      UNROLL for (int m = 0; m < MERGES; ++m) {
        while (safe_steps(m) > 0) advance(low[m], high[m]);
        std::fill(above + low[m], above + low_end[m], -1);
        std::fill(below + high[m], below + high_end[m], -1);
      }
    });
  }
};

inline void build_lattice(const Features& features, Lattice& lattice, Allocator allocate, int threads) {
  const KeyLayout layout(features);
  if (layout.words == 1 && bit_length(layout.span[0]) + bit_length(lattice.points * lattice.corners) <= 64)
    LatticeBuilder<false>(features, layout, lattice, threads).build(allocate);
  else
    LatticeBuilder<true>(features, layout, lattice, threads).build(allocate);
}
