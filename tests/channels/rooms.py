"""Scenes of the reference format as the library's objects."""

import json
from pathlib import Path

import numpy as np

import jaxpinch as jp


def load(name):
    return json.loads((Path(__file__).parent.parent / "data" / "multipath" / f"{name}.json").read_text())


def build(scene, reflections, **settings):
    """A system and its obstacles. Four walls round a rectangle become the room's own."""
    materials = {
        key: jp.Material(one["itu_name"], thickness_m=one["thickness_m"]) for key, one in scene["materials"].items()
    }
    levels = {one["name"]: one for one in scene["horizontals"]}
    low_m, high_m = np.min(levels["floor"]["outline"], axis=0), np.max(levels["floor"]["outline"], axis=0)
    outer = scene["walls"][:4] if len(levels["floor"]["outline"]) == 4 else []
    ceiling = levels.get("ceiling", {"material": None, "z": None})
    room = jp.Multipath(
        reflections,
        floor=materials[levels["floor"]["material"]],
        ceiling=materials.get(ceiling["material"]),
        ceiling_m=ceiling["z"],
        walls=materials[outer[0]["material"]] if outer else None,
    )
    obstacles = []
    for key, material in materials.items():
        if walls := [one for one in scene["walls"][len(outer) :] if one["material"] == key]:
            obstacles.append(jp.Walls(*([one[end] for one in walls] for end in ("start", "end")), material=material))
        if prisms := [one for one in scene["prisms"] if one["material"] == key]:
            heights = [one["z"][1] for one in prisms] if prisms[0]["top"] else None
            obstacles.append(jp.Polygons([one["outline"] for one in prisms], heights=heights, material=material))
    length_m, width_m = high_m - low_m
    settings |= {"length_m": length_m, "width_m": width_m, "origin_m": low_m, "propagation": room}
    return jp.System(speed_of_light_m_per_s=scene["speed_of_light_m_per_s"], **settings), tuple(obstacles)


def furnished(name, **settings):
    """One of the three rooms: its system, its drops and what is known of them."""
    room = load("rooms")["rooms"][name]
    ends_m = ([[x_m, y_m] for y_m in (2.5, 7.5, 12.5, 17.5)] for x_m in (0.2, 29.8))
    system, obstacles = build(
        room["scene"], 2, height_m=room["height_m"], noise_dbm=-90, waveguides=jp.Waveguides(*ends_m), **settings
    )
    users = np.array(room["users"])
    return system, jp.Drops(users[..., :2], obstacles, users[..., 2]), room


def between(system, obstacles, antennas, users):
    """A system with a waveguide that starts at each antenna, and a drop of these users. All are x, y and z."""
    antennas, users = np.array(antennas, float), np.array(users, float)
    inwards = (np.array(system.origin_m) + np.asarray(system.size_m) / 2 - antennas[:, :2]) / 100 + 1e-3
    system = system.replace(
        height_m=antennas[0, 2], waveguides=jp.Waveguides(antennas[:, :2], antennas[:, :2] + inwards)
    )
    return system, jp.Drops(users[None, :, :2], obstacles, users[:, 2]), np.zeros(len(antennas))
