# The blob branch of Eq. 2 on one patch: a footprint, those that overlap it, and the blobs around it.
#
# It is solved on inner products alone, starting from the least-squares fit. Blobs join the problem
# only once their gradient favours them, so FISTA sees a few dozen variables and no pixel.

cdef enum:
    MAX_CELLS = 12
    MAX_SIDE = 24  # blobs along one side of a patch
    MAX_SPAN = MAX_SIDE * SPACING + 2 * MAX_RADIUS  # the bins under them
    MAX_ROUNDS = 12
    ADMITTED = 12  # blobs that may join in one round


cdef struct Scene:
    # What all patches read, and none writes.
    Footprint* footprints
    int n_slots
    BlobGrid blobs
    float* amplitudes  # the least-squares fit
    float* slopes  # X' r at that fit
    int margin  # bins by which a patch exceeds its footprint
    float penalty  # lambda / 2: the score at which a blob starts to pay
    float relaxed_penalty  # the same, once the blobs have won
    float gamma
    float tolerance


cdef struct Patch:
    Box blobs
    int n_cells  # the first variables are cells, and the very first is the patch's own
    int slots[MAX_CELLS]
    float overlaps[MAX_CELLS][MAX_SIDE * MAX_SIDE]  # X' W; a row of blobs takes MAX_SIDE entries
    float targets[MAX_SIDE * MAX_SIDE]  # W' (r + X phi): the blobs' scores before any cell is fitted
    int members[MAX_VARIABLES]  # the blob behind each later variable
    float penalty
    Quadratic problem


cdef Box patch_blobs(Scene* scene, int slot) noexcept nogil:
    cdef Box blobs = blobs_near(&scene.blobs, scene.footprints[slot].support, scene.margin)
    cdef int extra_rows = max(blobs.height - MAX_SIDE, 0), extra_columns = max(blobs.width - MAX_SIDE, 0)
    return Box(blobs.top + extra_rows // 2, blobs.left + extra_columns // 2, blobs.height - extra_rows,
               blobs.width - extra_columns)


cdef void find_overlaps(BlobGrid* grid, Box blobs, Footprint* f, float* out) noexcept nogil:
    cdef Box near = intersection(blobs, blobs_near(grid, f.support, grid.radius))
    cdef float line[MAX_SPAN + 2 * LANES]  # from the first column under the first near blob
    cdef float blurred[MAX_SPAN + 2 * LANES]
    cdef int y, i, j, radius = grid.radius, origin = near.left * SPACING - radius
    cdef int first = max(f.box.left, origin)
    cdef int stop = min(f.box.left + f.box.width, (near.left + near.width - 1) * SPACING + radius + 1)
    memset(out, 0, blobs.height * MAX_SIDE * sizeof(float))
    for i in range(near.top, near.top + near.height if first < stop else 0):
        memset(line, 0, sizeof(line))
        for y in range(max(f.support.top, i * SPACING - radius),
                       min(f.support.top + f.support.height, i * SPACING + radius + 1)):
            add_values(stop - first, line + first - origin, whitened_at(f, y, first),
                       grid.taps[y - i * SPACING + radius])
        filter_line(radius, padded(near.width * SPACING), grid.taps + radius, line + radius, Gaps(1, 2),
                    blurred)
        for j in range(near.width):
            out[(i - blobs.top) * MAX_SIDE + near.left - blobs.left + j] = blurred[j * SPACING]


cdef int new_variable(Quadratic* p) noexcept nogil:
    cdef int i, k = p.n
    if k % LANES == 0:
        for i in range(k):
            memset(&p.gram[i][k], 0, LANES * sizeof(float))
        memset(&p.linear[k], 0, LANES * sizeof(float))
        memset(&p.x[k], 0, LANES * sizeof(float))
    p.n += 1
    memset(p.gram[k], 0, padded(p.n) * sizeof(float))
    return k


cdef void add_cell(Patch* patch, Scene* scene, int slot) noexcept nogil:
    cdef Quadratic* p = &patch.problem
    cdef Footprint* f = &scene.footprints[slot]
    cdef int i, k = new_variable(p)
    patch.slots[k] = slot
    patch.n_cells += 1
    p.x[k], p.linear[k] = larger(scene.amplitudes[slot], 0), scene.slopes[slot]
    for i in range(k + 1):
        p.gram[i][k] = p.gram[k][i] = f.visible if i == k else linked_product(f, patch.slots[i])
        p.linear[k] += p.gram[i][k] * p.x[i]
        if i < k:
            p.linear[i] += p.gram[i][k] * p.x[k]
    find_overlaps(&scene.blobs, patch.blobs, f, patch.overlaps[k])
    add_row(patch.blobs.height * MAX_SIDE, patch.targets, patch.overlaps[k], p.x[k])


cdef void add_blob(Patch* patch, BlobGrid* grid, int blob) noexcept nogil:
    cdef Quadratic* p = &patch.problem
    cdef int i, k = new_variable(p)
    cdef float* down = grid.gram_down + (patch.blobs.top + blob // MAX_SIDE) * grid.n_down + patch.blobs.top
    cdef float* across = (
        grid.gram_across + (patch.blobs.left + blob % MAX_SIDE) * grid.n_across + patch.blobs.left
    )
    patch.members[k] = blob
    p.linear[k] = patch.targets[blob] - patch.penalty
    for i in range(patch.n_cells):
        p.gram[i][k] = p.gram[k][i] = patch.overlaps[i][blob]
    for i in range(patch.n_cells, k + 1):
        p.gram[i][k] = p.gram[k][i] = down[patch.members[i] // MAX_SIDE] * across[patch.members[i] % MAX_SIDE]


cdef void open_patch(Patch* patch, Scene* scene, int slot) noexcept nogil:
    cdef Box blobs = patch_blobs(scene, slot)
    cdef int i, j
    patch.blobs, patch.penalty = blobs, scene.penalty
    patch.n_cells = patch.problem.n = 0
    memset(patch.targets, 0, blobs.height * MAX_SIDE * sizeof(float))
    for i in range(blobs.height):
        for j in range(blobs.width):
            patch.targets[i * MAX_SIDE + j] = scene.blobs.scores[
                (blobs.top + i) * scene.blobs.n_across + blobs.left + j
            ]
    add_cell(patch, scene, slot)
    for i in range(scene.footprints[slot].n_links):
        j = scene.footprints[slot].links[i].slot
        if scene.footprints[j].visible >= LEAST_VISIBLE and patch.n_cells < MAX_CELLS:
            add_cell(patch, scene, j)


cdef void score_outsiders(Patch* patch, BlobGrid* grid, float* scores) noexcept nogil:
    """The scores of the patch's blobs on what the present fit leaves; zero for those in the fit."""
    cdef Quadratic* p = &patch.problem
    cdef Box blobs = patch.blobs
    cdef int i, k, row, n = blobs.height * MAX_SIDE
    cdef float* across
    cdef float down
    for i in range(n):
        scores[i] = patch.targets[i]
    for k in range(patch.n_cells):
        add_row(n, scores, patch.overlaps[k], -p.x[k])
    for k in range(patch.n_cells, p.n):
        if p.x[k] > 0:
            row = blobs.top + patch.members[k] // MAX_SIDE
            across = grid.gram_across + (blobs.left + patch.members[k] % MAX_SIDE) * grid.n_across
            for i in range(blobs.height):
                down = grid.gram_down[row * grid.n_down + blobs.top + i]
                if down > 0:
                    add_values(blobs.width, scores + i * MAX_SIDE, across + blobs.left, -p.x[k] * down)
    for k in range(patch.n_cells, p.n):
        scores[patch.members[k]] = 0


cdef inline int count_above(float* scores, float level) noexcept nogil:
    cdef int i, count = 0
    for i in range(MAX_SIDE):
        count += scores[i] > level
    return count


cdef bint admit_blobs(Patch* patch, Scene* scene) noexcept nogil:
    """Add the blobs that would lower the objective fastest. Return False if there is none."""
    cdef float scores[MAX_SIDE * MAX_SIDE]
    cdef int waiting[MAX_SIDE * MAX_SIDE]
    cdef int i, row, best, n_waiting = 0, n_before = patch.problem.n
    cdef float level = patch.penalty + scene.tolerance
    score_outsiders(patch, &scene.blobs, scores)
    for row in range(patch.blobs.height):
        if count_above(scores + row * MAX_SIDE, level):
            for i in range(row * MAX_SIDE, row * MAX_SIDE + patch.blobs.width):
                waiting[n_waiting] = i
                n_waiting += scores[i] > level
    while n_waiting and patch.problem.n < min(n_before + ADMITTED, <int>MAX_VARIABLES):
        best = 0
        for i in range(1, n_waiting):
            if scores[waiting[i]] > scores[waiting[best]]:
                best = i
        add_blob(patch, &scene.blobs, waiting[best])
        n_waiting -= 1
        waiting[best] = waiting[n_waiting]
    return patch.problem.n > n_before


cdef void fit_blobs(Patch* patch, Scene* scene) noexcept nogil:
    cdef int _round
    for _round in range(MAX_ROUNDS):
        if not admit_blobs(patch, scene):
            break
        minimise(&patch.problem, scene.tolerance)


cdef double saving(Patch* patch, Scene* scene) noexcept nogil:
    """How far the penalised fit lies below least squares: the mean gradient times the distance moved."""
    cdef Quadratic* p = &patch.problem
    cdef int k
    cdef double moved, saved = 0
    find_descent(p)
    for k in range(patch.n_cells):
        moved = p.x[k] - larger(scene.amplitudes[patch.slots[k]], 0)
        saved += (scene.slopes[patch.slots[k]] + p.descent[k]) * moved
    for k in range(patch.n_cells, p.n):
        saved += (first_score(patch, &scene.blobs, patch.members[k]) - patch.penalty + p.descent[k]) * p.x[k]
    return saved


cdef inline float first_score(Patch* patch, BlobGrid* grid, int blob) noexcept nogil:
    cdef int row = patch.blobs.top + blob // MAX_SIDE, column = patch.blobs.left + blob % MAX_SIDE
    return grid.scores[row * grid.n_across + column]


cdef void solve_patch(Patch* patch, Scene* scene, int slot) noexcept nogil:
    """Leave the better branch of Eq. 2 in the patch's variables."""
    cdef Quadratic* p = &patch.problem
    cdef int k
    open_patch(patch, scene, slot)
    fit_blobs(patch, scene)
    if saving(patch, scene) <= scene.gamma:
        for k in range(p.n):
            p.x[k] = larger(scene.amplitudes[patch.slots[k]], 0) if k < patch.n_cells else 0
    elif scene.relaxed_penalty < scene.penalty:
        # The penalty that keeps noise out also shrinks the blobs, and the cell would inherit the rest.
        patch.penalty = scene.relaxed_penalty
        for k in range(patch.n_cells, p.n):
            p.linear[k] += scene.penalty - scene.relaxed_penalty
        minimise(p, scene.tolerance)
        fit_blobs(patch, scene)


cdef float robust_trace(Scene* scene, int slot) noexcept nogil:
    """The footprint's amplitude by Eq. 2; if that is zero, the step below zero that its bound prevents."""
    cdef Patch patch
    cdef Quadratic* p = &patch.problem
    solve_patch(&patch, scene, slot)
    return p.x[0] if p.x[0] > 0 else min(p.descent[0] / p.gram[0][0], 0)
