function oasis_rt_register(hSI, varargin)
%OASIS_RT_REGISTER Make ScanImage send its frames to "oasis-rt serve".
%   OASIS_RT_REGISTER(hSI) enters OASIS_RT_SCANIMAGE among the user functions of the configuration, and
%   warns if no server answers. Other user functions are kept, with a warning if they run on each frame.
%
%   OASIS_RT_REGISTER(hSI, 'Channel', 2, ...) gives it arguments, in place of any earlier ones.
%
%   OASIS_RT_REGISTER(hSI, 'off') takes it out again.
%
%   See also OASIS_RT_SCANIMAGE.

    name = 'oasis_rt_scanimage';
    wanted = {'acqModeStart', 'focusStart', 'frameAcquired', 'acqAbort', 'acqModeDone', 'focusDone', ...
        'applicationWillClose'};
    ours = struct('EventName', wanted, 'UserFcnName', name, 'Arguments', {varargin}, 'Enable', true);

    entries = hSI.hUserFunctions.userFunctionsCfg;
    if isempty(entries)
        entries = ours([]);
    end
    entries = reshape(entries(~strcmp({entries.UserFcnName}, name)), 1, []);
    if numel(varargin) == 1 && strcmpi(varargin{1}, 'off')
        hSI.hUserFunctions.userFunctionsCfg = entries;
        oasis_rt_scanimage([], struct('EventName', 'unregister'));
    else
        hSI.hUserFunctions.userFunctionsCfg = [ours, entries];
        warn_of_rivals(entries);
        oasis_rt_scanimage([], struct('EventName', 'register'), varargin{:});
    end
end

function warn_of_rivals(entries)
    % MATLAB calls the listeners of an event in no defined order.
    on_frames = arrayfun(@(entry) entry.Enable && strcmp(entry.EventName, 'frameAcquired'), entries);
    if any(on_frames)
        warning('oasis_rt:bridge', 'oasis_rt: these may run first on each frame, and so delay its triggers: %s', ...
            strjoin({entries(on_frames).UserFcnName}, ', '));
    end
end
