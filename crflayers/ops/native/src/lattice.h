// The arrays of a lattice; crflayers/ops/structures.py describes them.
#pragma once
#include "simd.h"

constexpr int MAX_CORNERS = 65;
constexpr int CELL_AXES = 3;  // blurring along the later axes never leaves a cell
constexpr i32 POINT_BITS = 0x7fffffff;  // the sign bit of a source marks the last one of its vertex

struct Lattice {
  i64 points, corners, vertex_count, cell_count, source_count;
  i32* vertices;
  float* weights;
  uint8_t* ranks;
  i32* sources;
  float* source_weights;
  i32* offsets;
  i32* neighbours;
  i32* cells;

  // Into how many private copies the points can be splatted at little cost. With fewer than two,
  // the splat needs the sorted sources.
  i64 splat_copies() const {
    i64 copies = 1;
    while (copies < 64 && 4 * copies * vertex_count <= points) copies *= 2;
    return copies;
  }
};
