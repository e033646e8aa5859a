"""Sionna RT and DiffeRT on a scene of upright and level rectangles. Each function returns a call that gives the gains.

Install them with `pip install sionna-rt differt`. On a CPU, Sionna needs LLVM 19, named by `DRJIT_LIBLLVM_PATH`.
"""

import jax
import jax.numpy as jnp
import numpy as np


def rectangles(scene):
    """Each face's material and four corners."""
    for level in scene["horizontals"]:
        yield level["material"], [(*corner, level["z"]) for corner in level["outline"]]
    sides = [(wall, wall["start"], wall["end"]) for wall in scene["walls"]]
    for prism in scene["prisms"]:
        sides += [(prism, prism["outline"][i - 1], corner) for i, corner in enumerate(prism["outline"])]
        if prism["top"]:
            yield prism["material"], [(*corner, prism["z"][1]) for corner in prism["outline"]]
    for owner, a, b in sides:
        low, high = owner["z"]
        yield owner["material"], [(*a, low), (*b, low), (*b, high), (*a, high)]


def triangulated(corners):
    vertices = np.array(corners, np.float32).reshape(-1, 3)
    return vertices, np.arange(len(vertices)).reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def sionna_gains(scene, user, antennas, reflections, rays=10_000):
    """With fewer rays it misses paths."""
    from sionna import rt  # It chooses Mitsuba's variant, so it comes first.

    world = rt.load_scene()
    world.frequency = scene["frequency_hz"]
    for key, material in scene["materials"].items():
        slab = rt.ITURadioMaterial(f"slab-{key}", material["itu_name"], material["thickness_m"])
        mesh = _mitsuba_mesh(key, *triangulated([corners for one, corners in rectangles(scene) if one == key]))
        world.edit(add=rt.SceneObject(mi_mesh=mesh, name=key, radio_material=slab))
    world.tx_array = world.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    world.add(rt.Transmitter("user", position=list(map(float, user))))
    for number, antenna in enumerate(antennas):
        world.add(rt.Receiver(f"antenna-{number}", position=list(map(float, antenna))))
    solver = rt.PathSolver()

    def gains():
        found = solver(world, max_depth=reflections, samples_per_src=rays, refraction=False)
        amplitudes, _ = found.cir(normalize_delays=False, out_type="numpy")
        return amplitudes.reshape(len(antennas), -1).sum(axis=1)

    return gains


def _mitsuba_mesh(name, vertices, triangles):
    import mitsuba

    mesh = mitsuba.Mesh(name, len(vertices), len(triangles))
    buffers = mitsuba.traverse(mesh)
    buffers["vertex_positions"], buffers["faces"] = vertices.ravel(), triangles.ravel().astype(np.uint32)
    buffers.update()
    return mesh


@jax.enable_x64(False)
def differt_gains(scene, user, antennas, reflections):
    """It works in float32, and has its own thicknesses, so the materials must be thick or metal."""
    from differt import em, geometry

    keys, (owners, corners) = list(scene["materials"]), zip(*rectangles(scene), strict=True)
    vertices, triangles = triangulated(corners)
    mesh = geometry.Mesh(
        vertices=jnp.array(vertices, float),
        triangles=jnp.array(triangles),
        face_materials=jnp.array([keys.index(owner) for owner in owners]).repeat(2),
        material_names=tuple(f"itu_{material['itu_name']}" for material in scene["materials"].values()),
        assume_quads=True,
    )

    def of_order(world, order):
        found = world.trace_paths(order, solver="exhaustive")
        fields = em.compute_received_fields(found, mesh, scene["frequency_hz"], radio_materials=em.materials)
        return jnp.where(found.mask, fields, 0).sum(axis=-1)

    @jax.jit
    def gains(user, antennas):
        world = geometry.Scene(transmitters=user, receivers=antennas, mesh=mesh)
        return sum(of_order(world, order) for order in range(reflections + 1))

    return jax.enable_x64(False)(lambda: np.asarray(gains(jnp.array(user), jnp.array(antennas))))
