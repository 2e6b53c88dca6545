"""Plain NumPy twins of the random-number kernels."""

import numpy as np

LOW = np.uint64(0xFFFFFFFF)


def philox(counter, key):
    a, b, c, d = (np.asarray(word, np.uint64) for word in counter)
    k0, k1 = key
    for _ in range(10):
        left, right = a * np.uint64(0xD2511F53), c * np.uint64(0xCD9E8D57)
        a, b, c, d = (
            (right >> np.uint64(32)) ^ b ^ np.uint64(k0),
            right & LOW,
            (left >> np.uint64(32)) ^ d ^ np.uint64(k1),
            left & LOW,
        )
        k0, k1 = (k0 + 0x9E3779B9) % 2**32, (k1 + 0xBB67AE85) % 2**32
    return np.array([a, b, c, d])


def xoshiro(state, count):
    def rotate(word, places):
        return (word << np.uint64(places) | word >> np.uint64(32 - places)) & LOW

    s, out = np.array(state, np.uint64), []
    for _ in range(count):
        out.append((rotate((s[0] + s[3]) & LOW, 7) + s[0]) & LOW)
        shifted = s[1] << np.uint64(9) & LOW
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= shifted
        s[3] = rotate(s[3], 11)
    return np.array(out)


def words(key, stream, first, replicates, units):
    """Give [replicate, unit]."""
    number, run = np.meshgrid(
        first + np.arange(replicates), np.arange(-(-units // 128)), indexing="ij"
    )
    counter = run, np.full_like(run, stream), number % 2**32, number >> 32
    block = xoshiro(philox(counter, (key % 2**32, key >> 32)), min(units, 128))
    return block.transpose(1, 2, 0).reshape(replicates, -1)[:, :units]


def normals(key, stream, first, replicates, units):
    raw = words(key, stream, first, replicates, units + units % 2)
    radial, angular = raw[:, 0::2], raw[:, 1::2]
    uniform = (radial.astype(np.float32) + np.float32(0.5)).astype(float) / 2**32
    radius = np.sqrt(-2 * np.log(uniform))
    angle = (((angular >> 9) + 0.5) / 2**23 - 0.5) * np.pi / 2
    along = radius * np.cos(angle) * np.where(angular & 1, -1, 1)
    across = radius * np.sin(angle)
    pair = np.where(angular & 2, [across, along], [along, across])
    return pair.transpose(1, 2, 0).reshape(replicates, -1)[:, :units]
