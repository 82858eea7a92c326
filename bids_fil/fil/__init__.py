"""The patch model of Yan, Balbastre, Brudfors and Ashburner (2022), Factorisation-Based Image Labelling.

"Eq." and "Section" in this package refer to that paper. docs/method.md lists every equation with its
function and its test, names the symbols, and says where the code departs from the paper.

Shapes use the paper's letters: N samples, K latents, M classes, and I voxels in a patch.
"""
