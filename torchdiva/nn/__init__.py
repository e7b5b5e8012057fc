"""The PyTorch modules, whose public names `torchdiva` itself holds. Start at `stages`.

front_end   FrontEnd, for waveforms, which runs the `stages`
layer       FastDIVA, for spectrograms, which finds a `beamformer`
wpe         WPE, which dereverberates
pilot       Pilot, which learns whom to extract
streaming   StreamingFrontEnd, which runs SemiOnline from `online`
long_form   recordings of any length, window by window
trained     the weights that ship, and their format
graphs      calls as CUDA graphs
exporting   calls as single operators, for torch.compile and torch.export
"""
