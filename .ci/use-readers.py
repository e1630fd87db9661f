"""Use the readers that need a dependency or a data file, in the installed package. Writes a new folder."""

import sys
from pathlib import Path

import h5py  # noqa: F401 (nibabel reads MINC 2 through it, and an old one fails to load beside numpy 2)
import nibabel as nib
import numpy as np
import openpyxl
import SimpleITK as sitk

import atlas

folder = Path(sys.argv[1])
assert not Path(atlas.__file__).is_relative_to(Path(__file__).parents[1]), "this is the checkout's package"

radius = np.linalg.norm(np.indices((24, 24, 24)) - 11.5, axis=0)
image = (radius < 10) * (100 + 8 * radius + np.random.default_rng(0).normal(0, 3, radius.shape))
labels = np.select([radius < 5, radius < 9], [48, 84]).astype(np.int16)

anat = folder / "dhcp/derivatives/sub-1/ses-1/anat"
anat.mkdir(parents=True)
nib.save(nib.Nifti1Image(image, np.eye(4)), anat / "sub-1_ses-1_T2w_restore.nii.gz")
nib.save(nib.Nifti1Image(labels, np.eye(4)), anat / "sub-1_ses-1_drawem_all_labels.nii.gz")
download = atlas.check(folder / "dhcp")
assert download["ok"] and "tpl-dhcpVol" in download["recipe"]["release"]["references"][0], download

for name, voxels in {"a.nrrd": image, "b.mhd": image, "b.mha": labels}.items():
    sitk.WriteImage(sitk.GetImageFromArray(voxels), str(folder / name))
(folder / "cohort.csv").write_bytes("id,T2w\nпациент 1,a.nrrd\nпациент 2,b.mhd\n".encode("cp1251"))
table = atlas.check(folder / "cohort.csv")
assert table["ok"] and table["scans"][0]["id"] == "пациент 1", table

workbook = openpyxl.Workbook()
for row in (["id", "age", "T2w"], ["a", "32+4", "a.nrrd"]):
    workbook.active.append(row)
workbook.save(folder / "cohort.xlsx")
assert atlas.check(folder / "cohort.xlsx")["ok"]

(folder / "cut.mha").write_bytes((folder / "b.mha").read_bytes()[:-999])  # SimpleITK 2.3 reads it in silence
(folder / "cut.csv").write_text("id,T2w,dseg\na,a.nrrd,cut.mha\n")
assert "truncated" in atlas.check(folder / "cut.csv")["findings"][0]["message"]

atlas.pair(folder / "a.nrrd", folder / "b.mhd", folder / "pair")
carried = atlas.apply(folder / "pair", folder / "b.mha", folder / "labels.nii.gz", to="fixed")
assert np.unique(nib.load(carried).dataobj).tolist() == [0, 48, 84]
print(f"The readers work in {Path(atlas.__file__).parent}.")
