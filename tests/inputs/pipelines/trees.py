"""Simulated output of each pipeline, drawn at random. A writer returns the options to read it."""

import json
import string
from pathlib import Path

import h5py
import nibabel
import numpy as np
from nibabel import cifti2, gifti
from scipy.io import savemat

from tests.inputs.helpers import write

P = 8
REGIONS = [f"Area{letter}" for letter in "ABCDEFGH"]
VERTICES = cifti2.BrainModelAxis.from_surface(np.arange(2 * P), 2 * P, "CortexLeft")


class Tree:
    """Writes files, and remembers the series that a reader must give for each scan."""

    def __init__(self, root, seed):
        self.rng = np.random.default_rng(seed)
        self.root = root / self.word()
        self.aside = root
        self.expected = {}

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def word(self):
        return "k" + "".join(self.rng.choice(list(string.ascii_lowercase), 5))

    def numbers(self, digits):
        low = 10 ** (digits - 1)
        return [str(n) for n in low + self.rng.choice(9 * low, self.rng.integers(2, 4), False)]

    def people(self):
        form = self.pick("0{}", "{}", "NDARINV{}X", "ctl{}", "motion{}")
        return [form.format(number) for number in self.numbers(self.pick(1, 3))]

    def some(self, *values):
        return values[: self.rng.integers(1, len(values) + 1)]

    def bids_runs(self):
        """The folder, the start of the names, and who it is, for each run."""
        sessions = self.pick(("",), ("1", "2"), ("pre", self.word()))
        tasks, runs = self.some("rest", self.word()), self.pick(("",), ("1", "2"), ("01",))
        for subject in self.people():
            for session, task, run in (
                (s, t, r) for s in self.some(*sessions) for t in tasks for r in self.some(*runs)
            ):
                folders = [f"sub-{subject}", *([f"ses-{session}"] if session else [])]
                stem = "_".join([*folders, f"task-{task}", *([f"run-{run}"] if run else [])])
                yield Path(*folders, "func"), stem, (subject, session, task, run)

    def series(self, n=None, p=P):
        return self.rng.normal(size=(n or self.rng.integers(50, 70), p)).astype("f4").astype(float)

    def marks(self, n):
        return self.rng.random(n) < 0.15

    def expect(self, who, series):
        assert who not in self.expected
        self.expected[who] = series
        return series

    def path(self, name):
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def text(self, name, content=None, header=None):
        write(self.root / name, self.series() if content is None else content, header)

    def json(self, name, **fields):
        self.text(name, json.dumps(fields))

    def describe(self, *tools, folder="."):
        if self.pick(True, False):
            self.json(
                f"{folder}/dataset_description.json", GeneratedBy=[{"Name": x} for x in tools]
            )

    def volume(self, name, series=None):
        data = (self.series() if series is None else series).T.reshape(2, 2, 2, -1, order="F")
        nibabel.Nifti1Image(data, np.eye(4)).to_filename(self.path(name))

    def still(self, name):
        nibabel.Nifti1Image(np.ones((2, 2, 2)), np.eye(4)).to_filename(self.path(name))

    def atlas(self, name="atlas.nii"):
        labels = np.arange(1, P + 1, dtype="i2").reshape(2, 2, 2, order="F")
        nibabel.Nifti1Image(labels, np.eye(4)).to_filename(self.aside / name)
        return {"atlas": str(self.aside / name)}

    def dense(self, name, series=None):
        data = np.repeat(self.series() if series is None else series, 2, axis=1)
        axes = cifti2.SeriesAxis(0, 0.8, len(data)), VERTICES
        cifti2.Cifti2Image(data, axes).to_filename(self.path(name))

    def parcels(self, name, series=None):
        data = self.series() if series is None else series
        models = [(region, VERTICES[2 * k : 2 * k + 2]) for k, region in enumerate(REGIONS)]
        axes = cifti2.SeriesAxis(0, 0.8, len(data)), cifti2.ParcelsAxis.from_brain_models(models)
        cifti2.Cifti2Image(data, axes).to_filename(self.path(name))

    def dense_atlas(self):
        names = {k + 1: (region, (1, 0, 0, 1)) for k, region in enumerate(REGIONS)}
        keys = np.repeat(np.arange(1.0, P + 1), 2)[None]
        image = cifti2.Cifti2Image(keys, (cifti2.LabelAxis(["map"], [names]), VERTICES))
        image.to_filename(self.aside / "atlas.dlabel.nii")
        return {"atlas": str(self.aside / "atlas.dlabel.nii")}

    def mat(self, name, **variables):
        savemat(self.path(name), variables)

    def afni(self, name, series):
        """With a factor for each frame, as AFNI scales them."""
        n, factors = len(series), 2.0 ** self.rng.integers(-2, 3, len(series))
        (series / factors[:, None]).astype("<f4").tofile(self.path(f"{name}.BRIK"))
        attributes = {
            "DATASET_RANK": [3, n],
            "DATASET_DIMENSIONS": [2, 2, 2],
            "BRICK_TYPES": [3] * n,
            "TAXIS_NUMS": [n, 0, 77002],
            "BRICK_FLOAT_FACS": factors.tolist(),
            "TAXIS_FLOATS": [0.0, 2.0],
            "DELTA": [1.0] * 3,
            "IJK_TO_DICOM_REAL": np.diag([-1.0, -1, 1, 1])[:3].ravel().tolist(),
        }
        blocks = [
            f"type = {'integer' if isinstance(x[0], int) else 'float'}-attribute\nname = {key}\n"
            f"count = {len(x)}\n {' '.join(map(str, x))}\n"
            for key, x in attributes.items()
        ]
        order = "type = string-attribute\nname = BYTEORDER_STRING\ncount = 10\n'LSB_FIRST~\n"
        self.text(f"{name}.HEAD", "\n" + "\n".join([*blocks, order]))


def cells(items):
    row = np.empty((1, len(items)), object)
    for k, item in enumerate(items):
        row[0, k] = item
    return row


def column(values):
    return [str(value) for value in np.asarray(values).tolist()]


def residuals(series, confounds):
    design = np.column_stack([np.ones(len(series)), confounds])
    return series - design @ np.linalg.lstsq(design, series)[0]


def fmriprep(t, tool="fMRIPrep", space="MNI152NLin2009cAsym"):
    is_old = tool == "fMRIPrep" and t.pick(True, False)
    t.json("dataset_description.json", GeneratedBy=[{"Name": tool}])
    basic = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    endings = ("", "_derivative1", "_power2", "_derivative1_power2")
    used = [name + ending for name in basic for ending in endings] + ["csf", "white_matter"]
    if is_old:
        used = ["X", "Y", "Z", "RotX", "RotY", "RotZ", "CSF", "WhiteMatter"]
    unsteady = "NonSteadyStateOutlier00" if is_old else "non_steady_state_outlier00"
    for folder, stem, who in t.bids_runs():
        stem, series, confounds = f"{folder}/{stem}", t.series(90), t.series(90, len(used) + 2)
        t.expect(who, residuals(series[1:], confounds[1:, :-1]))
        names = [*used, "Cosine00" if is_old else "cosine00", "global_signal", unsteady]
        table = "bold_confounds" if is_old else "desc-confounds_timeseries"
        t.text(f"{stem}_{table}.tsv", np.column_stack([confounds, np.arange(90) == 0]), names)
        image = (
            "{}_bold_space-{}_preproc.nii.gz" if is_old else "{}_space-{}_desc-preproc_bold.nii.gz"
        )
        t.volume(image.format(stem, space), series)
        for other in t.some("T1w", "MNIPediatricAsym"):
            t.volume(image.format(stem, other))
        if not is_old:
            t.volume(f"{stem}_echo-1_desc-preproc_bold.nii.gz")
            t.volume(f"{stem}_space-{space}_desc-smoothAROMAnonaggr_bold.nii.gz")
            t.dense(f"{stem}_space-fsLR_den-91k_bold.dtseries.nii")
            t.still(f"{stem}_space-{space}_desc-brain_mask.nii.gz")
            t.still(f"{stem}_space-{space}_boldref.nii.gz")
            t.text(f"{stem}_desc-MELODIC_mixing.tsv")
    return t.atlas(f"tpl-{space}_dseg.nii")


def nibabies(t):
    return fmriprep(t, "nibabies", "MNIInfant_cohort-2")


def xcp_d(t):
    t.describe("xcp_d", "fMRIPrep")
    tag, is_cut = t.pick("", "_hash-0f306a2f+0ef9c88a"), t.pick(True, False)
    atlas = t.pick("seg", "atlas") + "-" + t.word()
    joined = {}
    for folder, stem, who in t.bids_runs():
        stem = f"{folder}/{stem}".replace("_task", f"{tag}_task")
        series = t.series()
        marks = t.marks(len(series))
        t.expect(who, series[~marks])
        series = series[~marks] if is_cut else series
        name = f"_space-fsLR_{atlas}_stat-mean_timeseries"
        t.text(f"{stem}{name}.tsv", series, [region + tag for region in REGIONS])
        t.parcels(f"{stem}_space-fsLR_{atlas}_den-91k_stat-mean_timeseries.ptseries.nii", series)
        marked = np.column_stack([marks, t.marks(len(marks))])
        t.text(f"{stem}_outliers.tsv", marked, [f"framewise_displacement{tag}", f"exact_40{tag}"])
        t.text(
            f"{stem}_motion.tsv", t.series(len(marks), 2), ["rot_x", f"framewise_displacement{tag}"]
        )
        t.text(f"{stem}_design.tsv")
        t.text(f"{stem}_space-fsLR_{atlas}_stat-pearsoncorrelation_relmat.tsv", np.eye(P), REGIONS)
        t.text(f"{stem}_space-fsLR_{atlas}_stat-reho_bold.tsv", t.series(1), REGIONS)
        t.dense(f"{stem}_space-fsLR_den-91k_desc-denoised_bold.dtseries.nii")
        t.text(f"{stem}_desc-abcc_qc.hdf5", "not read")
        if who[3]:
            joined.setdefault(stem.rpartition("_run-")[0] + name, []).append(series)
    for name, runs in joined.items():
        t.text(f"{name}.tsv", np.vstack(runs), [region + tag for region in REGIONS])
    return {}


def giga_connectome(t):
    t.describe("giga_connectome")
    in_hdf5 = t.pick(True, False)
    for folder, stem, who in t.bids_runs():
        series = t.expect(who, t.series())
        if in_hdf5:
            with h5py.File(t.path(f"sub-{who[0]}_atlas-MIST_desc-simple.h5"), "a") as file:
                file[f"{folder.parent}/{stem}_atlas-MIST_desc-8_timeseries"] = series
                file[f"{folder.parent}/{stem}_atlas-MIST_desc-8_connectome"] = np.eye(P)
            continue
        header, stem = list(map(str, range(P))), f"{folder}/{stem}"
        t.text(f"{stem}_seg-MIST8_desc-denoiseSimple_timeseries.tsv", series, header)
        t.text(
            f"{stem}_seg-MIST8_meas-PearsonCorrelation_desc-denoiseSimple_relmat.tsv",
            np.eye(P),
            header,
        )
        t.json(f"{stem}_desc-denoiseSimple_timeseries.json", SamplingFrequency=0.5)
    return {}


def halfpipe(t):
    t.json("spec.json")
    t.text("reports/reportvals.txt")
    feature = t.pick(t.word(), "motionScrubbed", "confoundsA")
    for folder, stem, who in t.bids_runs():
        ours = (
            f"derivatives/halfpipe/{folder}/task-{who[2]}/{stem}_feature-{feature}_atlas-{'mine'}"
        )
        t.text(f"{ours}_timeseries.tsv", t.expect(who, t.series()))
        t.json(f"{ours}_timeseries.json", SamplingFrequency=2.0)
        t.text(f"{ours}_desc-correlation_matrix.tsv", np.eye(P))
        t.text(f"nipype/features_wf/{stem}/timeseries.tsv")
        t.volume(f"derivatives/fmriprep/{folder}/{stem}_space-MNI_desc-preproc_bold.nii.gz")
    return {}


def abide(t):
    for number in t.numbers(5):
        stem = f"{t.pick('NYU', 'UM_1', 'Leuven_2')}_00{number}"
        t.volume(
            f"cpac/filt_global/func_preproc/{stem}_func_preproc.nii.gz",
            t.expect((f"00{number}", "", "", ""), t.series()),
        )
        t.volume(f"cpac/func_minimal/{stem}_func_minimal.nii.gz")
        t.volume(f"cpac/filt_global/dual_regression/{stem}_dual_regression.nii.gz")
    return t.atlas()


def cpac(t):
    header, name = [f"Mean_{k}  " for k in range(11, 11 + P)], f"pipeline_{t.word()}"
    from_images, is_old = t.pick((False, False), (True, False), (False, True))
    for folder, stem, who in t.bids_runs():
        series = t.expect(who, t.series())
        lines = ["#" + ",".join(header), *(",".join(map(repr, row)) for row in series.tolist())]
        if is_old:
            visit = f"sub-{who[0]}" + (f"_ses-{who[1]}" if who[1] else "")
            scan = who[2] + (f"_run-{who[3]}" if who[3] else "")
            old = (
                f"{name}/{visit}/roi_timeseries/_scan_{scan}/_compcor_5_global0/_mask_mine/roi_mine"
            )
            t.text(f"{old}.1D", lines)
            t.text(f"{old}.csv", series.T)
            t.text(f"{name}/{visit}/motion_params/_scan_{scan}/parameters.txt")
            continue
        stem = f"{name}/{folder}/{stem}"
        t.text(f"{stem}_atlas-mine_space-MNI152NLin6ASym_reg-36P_desc-Mean_timeseries.1D", lines)
        t.volume(f"{stem}_space-MNI152NLin6ASym_reg-36P_desc-preproc_bold.nii.gz", series)
        t.volume(f"{stem}_space-MNI152NLin6ASym_desc-head_bold.nii.gz")
        t.volume(f"{stem}_desc-preproc_bold.nii.gz")
        t.still(f"{stem}_desc-mean_bold.nii.gz")
        t.text(f"{stem}_reg-36P_regressors.1D", t.series(len(series), 3))
        t.text(f"{stem}_desc-FDPower_motion.1D", column(t.rng.random(len(series))))
        t.text(f"{stem}_atlas-mine_reg-36P_desc-PearsonNilearn_correlations.tsv", np.eye(P))
        t.text(f"{stem}_atlas-smith_reg-36P_desc-SpatReg_timeseries.txt")
    return t.atlas("tpl-MNI152NLin6Asym_dseg.nii") if from_images else {}


def rabies(t):
    cleaning, preprocessing = t.word(), t.word()
    for _, stem, who in t.bids_runs():
        series, stem = t.series(), f"{stem}_bold"
        kept = ~t.marks(len(series))
        below, sink = f"_split_name_{stem}/{stem}", f"{cleaning}/confound_correction_datasink"
        t.volume(f"{sink}/cleaned_timeseries/{below}_cleaned.nii.gz", t.expect(who, series[kept]))
        mask = f"{sink}/frame_censoring_mask/{below}_frame_censoring_mask.csv"
        t.text(mask, ["False = Masked Frames", *column(kept)])
        t.volume(f"{cleaning}/confound_correction_main_wf/{below}_cleaned.nii.gz")
        below = f"_scan_info_subject_id{who[0]}_split_name_sub-{who[0]}_run-7_T2w/_run_None/{stem}"
        t.volume(f"{preprocessing}/bold_datasink/commonspace_bold/{below}_combined.nii.gz")
        t.volume(f"{preprocessing}/motion_datasink/FD_voxelwise/{below}_FD_file.nii.gz")
        t.text(
            f"{preprocessing}/motion_datasink/FD_csv/{below}_FD_file.csv",
            t.series(len(series), 2),
            ["Mean", "Max"],
        )
    return t.atlas()


def micapipe(t):
    is_old, seen = t.pick(True, False), set()
    for folder, stem, (subject, session, task, run) in t.bids_runs():
        person, acquired = stem.split("_task")
        if is_old and (subject, session) not in seen:
            seen.add((subject, session))
            stem = f"micapipe/{folder}/surfaces/{person}_rsfmri_space"
            t.text(
                f"{stem}-fsnative_atlas-mine_desc-timeseries.txt",
                t.expect((subject, session, "", ""), t.series()),
            )
            t.text(f"{stem}-fsnative_atlas-mine_desc-FC.txt", np.eye(P))
            t.text(f"{stem}-conte69-32k_desc-timeseries_clean.txt")
            t.text(
                f"micapipe/{folder}/volumetric/{person}_space-rsfmri_desc-singleecho_timeseries_subcortical.txt"
            )
        elif not is_old:
            folder = f"micapipe_v0.2.0/{folder}/desc-se_task{acquired}_bold"
            series = t.expect((subject, session, task, run), t.series())
            arrays = {
                "surf-fsLR-32k_desc-timeseries_clean.shape": [series],
                "atlas-mine_desc-FC.shape": [np.eye(P)],
                **{f"hemi-{side}_surf-fsLR-32k.func": t.series(p=4) for side in "LR"},
            }
            for name, frames in arrays.items():
                image = gifti.GiftiImage(
                    darrays=[gifti.GiftiDataArray(x.astype("f4")) for x in frames]
                )
                image.to_filename(t.path(f"{folder}/surf/{person}_{name}.gii"))
            t.volume(f"{folder}/volumetric/{person}_space-func_desc-se_preproc.nii.gz")
            t.text(
                f"{folder}/volumetric/{person}_space-func_desc-se_metric_FD.1D",
                column(t.rng.random(len(series))),
            )
            t.text(f"{folder}/volumetric/{person}_space-func_desc-se_timeseries_cerebellum.txt")
    for side, names in (("lh", REGIONS[:4]), ("rh", REGIONS[4:])):
        colours = np.array([[k + 1, 2, 3, 0] for k in range(4)])
        nibabel.freesurfer.write_annot(t.aside / f"{side}.mine.annot", np.arange(4), colours, names)
    return {} if is_old else {"atlas": str(t.aside / "lh.mine.annot")}


def dcan(t):
    is_mapped, is_dense, tool = t.pick(True, False), t.pick(True, False), "DCANBOLDProc_v4.0.0"
    for subject in t.people():
        for session in t.some("baselineYear1Arm1", "2YearFollowUpYArm1"):
            for task in t.some("rest", "MID"):
                series = t.series()
                motion = 0.3 * t.rng.random(len(series))
                t.expect((subject, session, task, ""), series[motion <= 0.2])
                masks = [
                    {"FD_threshold": mm, "frame_removal": 1 * (motion > mm)[:, None]}
                    for mm in np.arange(0, 0.5, 0.05)
                ]
                visit = f"sub-{subject}/ses-{session}"
                if is_mapped:
                    stem = f"{visit}/func/sub-{subject}_ses-{session}_task-{task}"
                    t.parcels(
                        f"{stem}_bold_atlas-Gordon2014_desc-filtered_timeseries.ptseries.nii",
                        series,
                    )
                    t.dense(f"{stem}_bold_desc-filtered_timeseries.dtseries.nii", series)
                    t.dense(f"{stem}_run-1_bold_timeseries.dtseries.nii")
                    t.text(f"{stem}_run-1_motion.tsv")
                    t.mat(f"{stem}_desc-filtered_motion_mask.mat", motion_data=cells(masks))
                    t.mat(
                        f"{stem}_desc-filteredwithoutliers_motion_mask.mat",
                        motion_data=cells(masks),
                    )
                    continue
                results, name = f"{visit}/files/MNINonLinear/Results", f"ses-{session}_task-{task}"
                run = f"{name}_run-01"
                t.parcels(f"{results}/{name}_{tool}_Gordon.ptseries.nii", series)
                t.dense(f"{results}/{name}_{tool}_Atlas.dtseries.nii", series)
                t.dense(f"{results}/{run}/{run}_Atlas.dtseries.nii")
                t.dense(f"{results}/{run}/{tool}/{run}_{tool}_Atlas.dtseries.nii")
                t.text(f"{results}/{run}/Movement_Regressors.txt")
                t.text(f"{visit}/files/{tool}/analyses_v2/timecourses/Gordon.csv")
                t.text(f"{visit}/files/summary_{tool}/FD_{run}.txt")
                t.mat(
                    f"{visit}/files/{tool}/analyses_v2/motion/{name}_power_2014_FD_only.mat",
                    motion_data=cells(masks),
                )
    return t.dense_atlas() if is_dense else {}


def hcp(t):
    kind = t.pick("young", "lifespan", "volumes", "nodes")
    for number in t.numbers(7 if kind == "lifespan" else 6):
        if kind == "nodes":
            t.text(
                f"node_timeseries/3T_HCP1200_MSMAll_d8_ts2/{number}.txt",
                t.expect((number, "", "rest", ""), t.series()),
            )
            t.text("netmats/3T_HCP1200_MSMAll_d8_ts2/netmats1.txt")
            continue
        subject, session = (f"HCA{number}", "V1") if kind == "lifespan" else (number, "")
        results = f"{subject}{'_V1_MR' if session else ''}/MNINonLinear/Results"
        clean = "hp0_clean" if session else "hp2000_clean"
        for run in t.some("1", "2"):
            name = f"rfMRI_REST{run}_{t.pick('AP', 'PA') if session else t.pick('LR', 'RL')}"
            stem, series = (
                f"{results}/{name}/{name}",
                t.expect((subject, session, "rest", run), t.series()),
            )
            t.dense(f"{stem}_Atlas_MSMAll_{clean}.dtseries.nii", series)
            t.volume(f"{stem}_{clean}.nii.gz", series)
            for version in t.some(
                "Atlas", "Atlas_MSMAll", f"Atlas_{clean}", f"Atlas_MSMAll_{clean}_rclean_tclean"
            ):
                t.dense(f"{stem}_{version}.dtseries.nii")
            t.volume(f"{stem}.nii.gz")
            t.still(f"{stem}_Jacobian.nii.gz")
            t.still(f"{results}/{name}/{t.word()}.nii.gz")
            t.dense(f"{results}/{name}/Atlas_hp_preclean.dtseries.nii")
            t.volume(f"{stem}_hp2000.ica/filtered_func_data.nii.gz")
            t.text(f"{results}/{name}/Movement_Regressors.txt")
        if session:
            t.dense(f"{results}/rfMRI_REST/rfMRI_REST_Atlas_MSMAll_{clean}.dtseries.nii")
    return {} if kind == "nodes" else t.atlas() if kind == "volumes" else t.dense_atlas()


def uk_biobank(t):
    in_parcels = t.pick(True, False)
    for eid in t.numbers(7):
        for visit in t.pick("2", "3", "23"):
            series = t.expect((eid, visit, "rest", ""), t.series())
            if in_parcels:
                header = ",".join(["label_name", *(f"timepoint_{k}" for k in range(len(series)))])
                rows = (
                    ",".join([x, *map(repr, y)])
                    for x, y in zip(REGIONS, series.T.tolist(), strict=True)
                )
                t.text(f"{eid}_31016_{visit}_0/fMRI.Glasser.csv", [header, *rows])
                t.text(f"{eid}_31017_{visit}_0/fMRI.global_signal.csv", series.T[:1])
                continue
            folder = f"{eid}_20227_{visit}_0/fMRI"
            t.text(f"{folder}/rfMRI_25.dr/dr_stage1.txt", series)
            t.text(f"{folder}/rfMRI_d25_fullcorr_v1.txt", t.series(1))
            t.volume(f"{folder}/rfMRI.nii.gz")
            t.volume(f"{folder}/rfMRI.ica/filtered_func_data_clean.nii.gz")
            t.text(f"{folder}/rfMRI.ica/fix/features.csv")
            t.text(f"{folder}/rfMRI.ica/reg/example_func2highres.mat", np.eye(4))
    return {}


def dual_regression(t):
    log, runs = t.pick("drC", "command", ""), list(t.bids_runs())
    images = [f"/elsewhere/{folder}/{stem}.feat/filtered_func_data" for folder, stem, _ in runs]
    for k in range(len(runs)):
        who = runs[k][2] if log else (f"subject{k:05d}", "", "", "")
        t.text(f"dr_stage1_subject{k:05d}.txt", t.expect(who, t.series()))
        t.volume(f"dr_stage2_subject{k:05d}.nii.gz")
    lines = [
        f"fsl_glm -i {x} -d ICs -o out/dr_stage1_subject{k:05d}.txt" for k, x in enumerate(images)
    ]
    command = [" ".join(["dual_regression ICs 1 -1 0", t.root.name, *images])]
    t.text(f"scripts+logs/{log or 'other'}", lines if log == "drC" else command)
    return {}


def feat(t):
    for folder, stem, who in t.bids_runs():
        folder = f"{folder}/{stem}.{t.pick('ica', 'feat')}"
        t.volume(
            f"{folder}/reg_standard/filtered_func_data_clean.nii.gz", t.expect(who, t.series())
        )
        for name in (
            "filtered_func_data",
            "filtered_func_data_clean",
            "filtered_func_data.ica/melodic_IC",
        ):
            t.volume(f"{folder}/{name}.nii.gz")
        t.still(f"{folder}/example_func.nii.gz")
        t.text(f"{folder}/reg/example_func2standard.mat", np.eye(4))
    return t.atlas()


def gift(t):
    prefix, sessions = t.word(), t.some("1", "2")
    for name in (*(f"sub{k:03d}" for k in range(1, t.pick(3, 4))), "mean"):
        for session in sessions:
            series = t.series()
            if name != "mean":
                t.expect((name, session, "", ""), series)
                t.mat(f"{prefix}_ica_c{int(name[3:])}-{session}.mat", tc=series)
            image = nibabel.Nifti1Image(series[:, :, None], np.eye(4))
            image.to_filename(t.path(f"{prefix}_{name}_timecourses_ica_s{session}_.nii"))
            t.volume(f"{prefix}_{name}_component_ica_s{session}_.nii")
    t.mat(f"{prefix}_ica_parameter_info.mat", sesInfo={"TR": 2})
    t.mat(f"{prefix}_pca_r1-1.mat", pcasig=t.series())
    return {}


def dparsf(t):
    sessions, steps = t.some("", "S2_"), t.pick("ARWSDCF", "ARglobalCWF")
    form, repeats_prefix = t.pick("Sub_{}", "sub-{}", "HC_{}_b", "{}"), t.pick(True, True, False)
    for number in t.numbers(3):
        name = form.format(number)
        for prefix in sessions:
            session = (prefix[1:2] or "1") if sessions[1:] else ""
            series = t.expect((name if form[0] == "H" else number, session, "", ""), t.series())
            folder = f"{prefix}Results/{prefix if repeats_prefix else ''}ROISignals_FunImg{steps}"
            t.mat(f"{folder}/ROISignals_{name}.mat", ROISignals=series)
            t.text(f"{folder}/ROISignals_{name}.txt", series)
            t.text(f"{folder}/ROICorrelation_FisherZ_{name}.txt", np.eye(P))
            key = [f"{k + 1}\t{2 * k + 5}\t/x/aal.nii" for k in range(P)]
            t.text(
                f"{folder}/ROI_OrderKey_{name}.tsv", ["Order\tLabel in Mask\tROI Definition", *key]
            )
            t.mat(f"{prefix}FunImgARCovs/ROISignals_{name}.mat", ROISignals=t.series())
            t.text(f"{prefix}Results/FC_FunImg{steps}/ROI_FCMap_{name}.txt")
            t.volume(f"{prefix}FunImg{steps}/{name}/Filtered_4DVolume.nii", series)
            t.volume(f"{prefix}FunImgAR/{name}/rarest.nii")
            t.text(
                f"RealignParameter/{name}/{prefix}FD_Power_{name}.txt",
                column(t.rng.random(len(series))),
            )
    return t.pick({}, t.atlas())


def athena(t):
    header = ["File", "Sub-brick", *(f"Mean_{2001 + 3 * k}  " for k in range(P))]
    for number in t.numbers(7):
        for run in t.some("1", "2"):
            series = t.expect((number, "1", "rest", run), t.series())
            folder, stem = f"KKI/{number}", f"{number}_session_1_rest_{run}"
            rows = [
                ["x.nii.gz", f"{k}[?]", *map(repr, row)] for k, row in enumerate(series.tolist())
            ]
            t.text(
                f"{folder}/sfnwmrda{stem}_aal_TCs.1D", ["\t".join(row) for row in (header, *rows)]
            )
            t.text(f"{folder}/rp_{stem}.1D")
    t.text("KKI/KKI_phenotypic.csv", ["ScanDir ID,DX", "1,0"])
    return {}


def afni(t):
    in_tables, form = t.pick(True, False), t.pick("sub-{}", "FT{}", "s{}x")
    for name in map(form.format, t.numbers(2)):
        series, folder = t.series(), f"{name}.results"
        kept = ~t.marks(len(series))
        t.expect((name.removeprefix("sub-"), "", "", ""), series[kept])
        t.afni(f"{folder}/errts.{name}.tproject+tlrc", series * kept[:, None])
        for other in (
            f"errts.{name}+tlrc",
            f"all_runs.{name}+tlrc",
            f"pb02.{name}.r01.volreg+tlrc",
        ):
            t.afni(f"{folder}/{other}", t.series())
        t.text(f"{folder}/censor_{name}_combined_2.1D", column(1 * kept))
        t.text(f"{folder}/motion_{name}_censor.1D", column(np.ones(len(kept), int)))
        for other in ("dfile_rall.1D", "X.xmat.1D", "mat.r01.vr.aff12.1D", "outcount_rall.1D"):
            t.text(f"{folder}/{other}")
        if in_tables:
            t.text(f"{folder}/{t.word()}_000.netts", (series * kept[:, None]).T)
            t.text(f"{folder}/{t.word()}.1D")
    return {} if in_tables else t.atlas()


def conn(t):
    project, conditions = f"conn_{t.word()}", t.some(t.pick("rest", "eyes shut"), t.word())
    covariates = ["realignment", t.word(), "Effect of rest"]
    names = ["Grey Matter", "White Matter", "CSF", *REGIONS[:-1], "QC_area"]
    t.mat(f"{project}.mat", CONN_x={"Setup": {"RT": 2}})
    folder = f"{project}/results/preprocessing"
    if t.pick(True, False):
        t.mat(f"{folder}/_list_conditions.mat", allnames=cells(conditions))
    for subject in (f"Subject{k:03d}" for k in range(1, t.pick(3, 4))):
        series = t.series(120)
        signals = [t.series(120, 1), t.series(120, 5), t.series(120, 5), *np.hsplit(series, P)]
        places = [t.series(1, 3) for _ in names]
        whole = {"data": cells(signals), "names": cells(names), "xyz": cells(places)}
        t.mat(f"{folder}/ROI_{subject}_Condition000.mat", **whole)
        t.mat(f"{project}/data/ROI_{subject}_Session001.mat", **whole)
        t.mat(f"{project}/data/COV_{subject}_Session001.mat", **whole)
        t.mat(f"{project}/results/firstlevel/SBC_01/dyn_{subject}.mat", **whole)
        t.volume(f"{folder}/niftiDATA_{subject}_Condition000.nii")
        for k, condition in enumerate(conditions):
            weights = 1.0 * (np.arange(120) // 30 % len(conditions) == k)
            t.expect((subject, "", condition, ""), series[weights > 0])
            t.mat(
                f"{folder}/ROI_{subject}_Condition{k + 1:03d}.mat",
                data=cells([*signals, *(t.series(120, t.pick(1, 6)) for _ in covariates)]),
                names=cells(names + covariates),
                xyz=cells(places + [np.full((1, 3), np.nan)] * len(covariates)),
                conditionweights=cells([weights[:, None]] * 5),
                conditionname=condition,
            )
            t.mat(f"{folder}/{t.word()}_{subject}_Condition{k + 1:03d}.mat", D=t.series())
    return {}


WRITERS = {
    "fMRIPrep": fmriprep,
    "NiBabies": nibabies,
    "XCP-D": xcp_d,
    "giga_connectome": giga_connectome,
    "HALFpipe": halfpipe,
    "ABIDE's preprocessed release": abide,
    "C-PAC": cpac,
    "RABIES": rabies,
    "micapipe": micapipe,
    "DCAN": dcan,
    "HCP": hcp,
    "UK Biobank": uk_biobank,
    "FSL's dual regression": dual_regression,
    "FSL's FEAT or MELODIC": feat,
    "GIFT": gift,
    "DPARSF": dparsf,
    "Athena": athena,
    "AFNI": afni,
    "CONN": conn,
}
