"""Build the compiled loops. All else is in pyproject.toml. Without Cython or a C compiler, NumPy's loops serve."""

from importlib.util import find_spec

from setuptools import Extension, setup

# Sums may be reordered, so that they can use vector registers. Infinities and NaN keep their meaning.
FLAGS = ["-O3", "-g0", "-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math", "-fno-math-errno"]

extensions = []
if find_spec("Cython"):
    from Cython.Build import cythonize

    loops = Extension("mfpetsc.loops.compiled", ["mfpetsc/loops/compiled.pyx"], extra_compile_args=FLAGS)
    extensions = cythonize([loops], build_dir="build")
    extensions[0].optional = True

setup(ext_modules=extensions)
