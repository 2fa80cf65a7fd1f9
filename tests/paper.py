"""Algorithm 1 of the LoRePIE paper, line by line, in double precision and with nothing clever."""

import numpy as np
from scipy import fft


def hard_threshold(image, fraction):
    terms = fft.dctn(image, norm="ortho").ravel()
    count = max(1, round(fraction * terms.size))
    others = 1 + np.argsort(-np.abs(terms[1:]), kind="stable")
    terms[others[count - 1 :]] = 0
    return fft.idctn(terms.reshape(image.shape), norm="ortho")


def regularise(patch, keep_amplitude, keep_phase):
    mean_phase = np.angle(patch.mean())
    amplitude = hard_threshold(np.abs(patch), keep_amplitude)
    phase = hard_threshold(np.angle(patch * np.exp(-1j * mean_phase)), keep_phase)
    return amplitude * np.exp(1j * (phase + mean_phase))


def algorithm_1(frames, corners, obj, probe, orders, object_step, probe_step, keep=None):
    """Frames have zero frequency in their middle. `keep` is None for ePIE."""
    o, p = obj.astype(complex), probe.astype(complex)
    for order in orders:
        for at in order:
            y, x = corners[at]
            crop = np.s_[y : y + p.shape[0], x : x + p.shape[1]]
            o_l = o[crop]  # line 4
            psi_e = p * o_l  # line 5
            phi_e = np.fft.fft2(psi_e, norm="ortho")  # line 6
            y_l = np.fft.ifftshift(frames[at]).astype(float)
            phi_u = np.sqrt(y_l) * np.exp(1j * np.angle(phi_e))  # line 7
            psi_u = np.fft.ifft2(phi_u, norm="ortho")  # line 8
            p = p + probe_step * o_l.conj() / np.abs(o_l).max() ** 2 * (psi_u - psi_e)  # line 9
            o_l = o_l + object_step * p.conj() / np.abs(p).max() ** 2 * (psi_u - psi_e)  # line 10
            if keep:
                o_l = regularise(o_l, *keep)  # line 11
            o[crop] = o_l  # line 12
    return o, p
