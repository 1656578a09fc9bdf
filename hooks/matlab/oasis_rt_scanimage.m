function oasis_rt_scanimage(src, evt, varargin)
%OASIS_RT_SCANIMAGE A ScanImage user function that sends each frame to "oasis-rt serve".
%   OASIS_RT_REGISTER enters it for the events that it needs. Its arguments are name-value pairs:
%
%     'Channel'  ScanImage's number of the channel; by default the first that is displayed
%     'Roi'      the position of the ROI among those of a plane; by default 1
%     'Host'     the server's IP address; by default '127.0.0.1'
%     'Port'     by default 7347
%     'Token'    by default the environment variable OASIS_RT_TOKEN
%
%   OASIS_RT_SCANIMAGE('disarm') withholds all pulses, and OASIS_RT_SCANIMAGE('arm') lets them out again.
%   'disarm' raises an error unless the lines are known to be low, and 'arm' unless the server has taken
%   it. An event never raises one.
%
%   OASIS_RT_SCANIMAGE('off', RULE) and OASIS_RT_SCANIMAGE('on', RULE) switch the rule of that name, and
%   raise an error unless the server has taken that. Switching off a rule that does not exist disarms.
%
%   OASIS_RT_SCANIMAGE('mark', NAME) or OASIS_RT_SCANIMAGE('mark', NAME, NUMBER) puts an event, such as a
%   reward, into the record. It awaits no answer, and only warns if there is no server.
%
%   See also OASIS_RT_REGISTER.

    % MATLAB runs other callbacks, Abort among them, while it writes. Their events wait for their turn.
    persistent bridge waiting
    is_inner = busy();
    if ~is_inner
        busy(true);
        release = onCleanup(@() busy(false));  % even after Ctrl-C
    end
    failure = [];
    if is_text(src)
        try
            words = varargin;
            if nargin > 1
                words = [{evt}, varargin];
            end
            command(bridge, char(src), words);  % at once, since a stop overtakes everything
        catch failure
        end
    elseif is_inner && strcmp(evt.EventName, 'frameAcquired')
        waiting{end + 1} = {src, 'frameMissed', varargin};  % ScanImage will have reused its buffer
    else
        waiting{end + 1} = {src, evt.EventName, varargin};
    end
    while ~is_inner && ~isempty(waiting)
        next = waiting{1};
        waiting(1) = [];
        bridge = on_event(bridge, next{:});
    end
    if ~isempty(failure)
        rethrow(failure);
    end
end

function answer = is_text(value)
    answer = ischar(value) || isa(value, 'string');
end

function was = busy(from_now_on)
    persistent state
    was = isequal(state, true);
    if nargin
        state = from_now_on;
    end
end

function bridge = on_event(bridge, src, event, pairs)
    try
        if ~isempty(bridge) && ~strcmp(event, 'frameAcquired') && ~isequal(bridge.pairs, pairs)
            bridge = retire(bridge);  % so that new arguments that are refused do not leave the old in force
        end
        if isempty(bridge) || isempty(bridge.link)
            bridge = set_up(pairs);
        end
        switch event
            case 'frameAcquired'
                hDisplay = src.hSI.hDisplay;
                stripe = hDisplay.stripeDataBuffer{hDisplay.stripeDataBufferPointer};
                if bridge.link.ready && ~is_flyback(stripe, bridge.last_number)
                    bridge = announce(bridge, src.hSI, stripe);
                    bridge = send_frame(bridge, stripe);
                end
                bridge = keep_connected(bridge);  % after the frame, which must not wait for it
            case 'frameMissed'
                bridge = report(bridge, 'some frames were not sent, because they came during a write');
            case {'acqModeStart', 'focusStart', 'register'}
                bridge = on_start(bridge, event);
            case {'acqAbort', 'acqModeDone', 'focusDone'}  % a Grab that ends well sends two of these
                bridge = on_stop(bridge);
            case {'applicationWillClose', 'unregister'}
                bridge = retire(bridge);
        end
    catch failure
        bridge = report(bridge, ['frames are not sent: ', failure.message]);
    end
end

function bridge = retire(bridge)
    if ~isempty(bridge.link)
        on_stop(bridge);
        bridge.link.flush(0.1);
        bridge.link.close();
        bridge.link = [];
    end
end

function bridge = set_up(pairs)
    parser = inputParser;
    parser.FunctionName = 'oasis_rt_scanimage';
    is_count = @(x) isnumeric(x) && isscalar(x) && x >= 1 && x == round(x);
    parser.addParameter('Channel', [], is_count);
    parser.addParameter('Roi', 1, is_count);
    parser.addParameter('Host', '127.0.0.1', @is_text);
    parser.addParameter('Port', 7347, @(x) is_count(x) && x <= 65535);
    parser.addParameter('Token', getenv('OASIS_RT_TOKEN'), @is_text);
    parser.parse(pairs{:});
    options = parser.Results;
    host = regexprep(char(options.Host), '^localhost$', '127.0.0.1');  % MATLAB would choose IPv6
    token = uint8([]);
    if ~isempty(char(options.Token))
        token = unicode2native(char(options.Token), 'UTF-8');
    end
    bridge = struct('pairs', {pairs}, 'channel', options.Channel, 'roi', options.Roi, 'warned', {{}});
    bridge.link = OasisRtLink(host, double(options.Port), token);
    bridge = forget_acquisition(bridge, '');
end

function bridge = forget_acquisition(bridge, start_event)
    bridge.start_event = start_event;
    bridge.scan = [];         % read at the first frame, since a start can still be changed or cancelled
    bridge.announced = 0;     % the connection that was told of this acquisition
    bridge.last_number = NaN;
    bridge.last_offset = NaN;
end

function bridge = on_start(bridge, event)
    bridge = forget_acquisition(on_stop(bridge), event);
    bridge.warned = {};
    bridge.link.open();
    bridge = keep_connected(bridge);
end

function bridge = on_stop(bridge)
    if is_announced(bridge)
        bridge.link.send(bridge.link.STOP, []);
    end
    bridge = forget_acquisition(bridge, '');
end

function announced = is_announced(bridge)
    % Any write may change this: a command that runs during it may connect afresh.
    announced = bridge.link.ready && bridge.announced == bridge.link.connections;
end

function flyback = is_flyback(stripe, last_number)
    % It shows as an empty stripe, or as the previous one again.
    flyback = isempty(stripe.roiData) || stripe.frameNumberAcqMode == last_number;
end

function bridge = keep_connected(bridge)
    if ~bridge.link.maintain()
        bridge = report(bridge, ['frames are not sent: ', bridge.link.problem]);
    end
end

function bridge = announce(bridge, hSI, stripe)
    % Each acquisition of a Loop counts its frames anew, and so does a start whose event was missed.
    number = double(stripe.frameNumberAcqMode);
    offset = number - double(stripe.frameNumberAcq);
    if number < bridge.last_number || offset ~= bridge.last_offset
        bridge.scan = describe_scan(hSI, bridge.start_event);
        bridge.announced = 0;
        bridge = check_display_rate(bridge, setting(hSI, 'hScan2D', []));
    end
    bridge.last_number = number;
    bridge.last_offset = offset;
    if bridge.link.ready && ~is_announced(bridge)
        scan = bridge.scan;
        fields = [typecast(uint32([scan.mode, scan.planes]), 'uint8'), typecast(scan.volume_rate, 'uint8')];
        bridge.announced = bridge.link.connections;
        bridge.link.send(bridge.link.START, fields);
    end
end

function bridge = check_display_rate(bridge, scanner)
    % A galvo scanner withholds a frame that comes within 1 / maxDisplayRate of the last, even by jitter.
    limit = setting(scanner, 'maxDisplayRate', setting(setting(scanner, 'mdfData', []), 'maxDisplayRate', Inf));
    if bridge.scan.frame_rate > 0.9 * limit
        bridge = report(bridge, sprintf(['ScanImage withholds frames, as it scans at %.4g Hz and its ', ...
            'maxDisplayRate is %.4g; set that to %d in the machine data file'], ...
            bridge.scan.frame_rate, limit, ceil(10 * bridge.scan.frame_rate)));
    end
end

function scan = describe_scan(hSI, start_event)
    stack = setting(hSI, 'hStackManager', []);
    fast_z = setting(hSI, 'hFastZ', []);
    depths = reshape(double(setting(stack, 'zs', 0)), 1, []);
    is_focus = strcmp(start_event, 'focusStart') || strcmpi(setting(hSI, 'acqState', ''), 'focus');
    is_slow = setting(stack, 'isSlowZ', false) && any(depths ~= depths(1));
    scan.mode = is_focus + 2 * (is_slow && ~is_focus);
    scan.length = 1;  % frames in a volume, with flyback
    if setting(stack, 'isFastZ', setting(fast_z, 'enable', false))
        counted = numel(depths) + setting(fast_z, 'numDiscardFlybackFrames', 0);
        scan.length = double(setting(stack, 'numFramesPerVolumeWithFlyback', ...
            setting(fast_z, 'numFramesPerVolume', counted)));
    end
    if scan.length == 1 || (scan.length == numel(depths) && all(depths == depths(1)))
        scan.length = 1;
        depths = depths(1);
    end
    scan.depths = depths;
    scan.is_first = [true, diff(depths) ~= 0];  % of the frames in a row that one slice gets
    scan.plane = cumsum(scan.is_first) - 1;
    scan.planes = sum(scan.is_first);
    scan.frame_rate = double(hSI.hRoiManager.scanFrameRate);
    scan.volume_rate = scan.frame_rate / scan.length;
end

function value = setting(owner, name, default)
    % Each version of ScanImage has only some of the settings.
    try
        value = owner.(name);
    catch
        value = [];
    end
    if isempty(value)
        value = default;
    end
end

function bridge = send_frame(bridge, stripe)
    scan = bridge.scan;
    [position, volume] = locate(scan, double(stripe.frameNumberAcq), stripe.roiData{1}.zs);
    if position > numel(scan.depths) || ~scan.is_first(position) || ~is_announced(bridge)
        return
    end
    [pixels, problem] = pixels_of(stripe, bridge.roi, bridge.channel);
    if ~isempty(pixels) && bridge.link.has_room(2 * numel(pixels))
        % Column-major pixels x lines is row-major lines x pixels. Display averaging leaves int32.
        counts = uint32([scan.plane(position), volume, size(pixels, 2), size(pixels, 1), 1]);
        age = double(setting(stripe, 'stripesRemaining', 0)) / scan.frame_rate;
        times = [double(setting(stripe, 'frameTimestamp', NaN)), age];
        fields = [typecast(counts, 'uint8'), typecast(times, 'uint8')];
        bridge.link.send(bridge.link.FRAME, fields, typecast(reshape(int16(pixels), 1, []), 'uint8'));
    elseif ~isempty(pixels) && bridge.link.ready
        problem = 'some frames were not sent, because the server fell behind';
    end
    if ~isempty(problem)
        bridge = report(bridge, problem);
    end
end

function [position, volume] = locate(scan, number, depth)
    % The count gives the frame's position in its volume, unless the frame's own depth says otherwise.
    position = mod(number - 1, scan.length) + 1;
    if isscalar(depth)
        matches = find(abs(scan.depths - depth) < 1e-3);
        if ~isempty(matches) && ~any(matches == position)
            position = matches(1);
        end
    end
    volume = ceil((number - position) / scan.length);
end

function [pixels, problem] = pixels_of(stripe, roi, channel)
    pixels = [];
    problem = '';
    if roi > numel(stripe.roiData)
        problem = sprintf('frames without an ROI %d are not sent', roi);
        return
    end
    data = stripe.roiData{roi};
    if isempty(channel)
        channel = data.channels(1);
        if numel(data.channels) > 1
            problem = sprintf('of several channels, %d is sent; choose with ''Channel''', channel);
        end
    end
    position = find(data.channels == channel, 1);
    if isempty(position)
        problem = sprintf('frames are not sent: channel %d is not displayed', channel);
        return
    end
    pixels = data.imageData{position}{1};
    if ~setting(data, 'transposed', true)
        pixels = pixels.';
    end
end

function command(bridge, name, words)
    counts = struct('arm', 0, 'disarm', 0, 'on', 1, 'off', 1, 'mark', [1, 2]);
    if ~isfield(counts, name) || ~any(numel(words) == counts.(name))
        error('oasis_rt:command', ['oasis_rt: the commands are ''arm'' and ''disarm''; ''on'' and ''off'' ', ...
            'with a rule''s name; and ''mark'' with a name and perhaps a number']);
    elseif isempty(bridge) || isempty(bridge.link)
        error('oasis_rt:command', 'oasis_rt: call oasis_rt_register first');
    end
    if strcmp(name, 'mark')
        mark(bridge, words{:});
    elseif isempty(words)
        insist(bridge.link, bridge.link.(upper(name)), [], name);
    else
        insist(bridge.link, bridge.link.(upper(name)), name_bytes(words{1}), ['switch ', name]);
    end
end

function bytes = name_bytes(name)
    bytes = [];
    if is_text(name) && isrow(char(name)) && ~isempty(char(name))
        bytes = unicode2native(char(name), 'UTF-8');
    end
    if isempty(bytes) || numel(bytes) > 1024
        error('oasis_rt:command', 'oasis_rt: a name must be a text of 1 to 1024 bytes');
    end
end

function mark(bridge, name, value)
    if nargin < 3
        value = NaN;
    elseif ~((isnumeric(value) || islogical(value)) && isscalar(value) && isreal(value))
        error('oasis_rt:command', 'oasis_rt: a mark''s value must be one real number');
    end
    fields = [typecast(double(value), 'uint8'), name_bytes(name)];
    link = bridge.link;
    link.maintain();
    if ~link.ready && isempty(bridge.start_event)  % between acquisitions there is time to connect
        link.open();
    end
    if link.ready
        link.send(link.MARK, fields);
    end
    if ~link.ready
        warning('oasis_rt:bridge', 'oasis_rt: the mark ''%s'' is not recorded: %s', char(name), link.problem);
    end
end

function insist(link, kind, fields, name)
    disarms = link.disarms;
    for attempt = 1:2  % the server may have been restarted since the last message
        if any(kind == [link.ARM, link.ON]) && link.disarms ~= disarms
            error('oasis_rt:command', 'oasis_rt: could not %s: a callback has disarmed meanwhile, or switched off', name);
        elseif link.ready
            link.send(kind, fields);
            if link.flush(0.5 + 2 * (kind == link.DISARM))  % the server waits for its device
                return
            end
        end
        if attempt == 1
            link.open();
        end
    end
    error('oasis_rt:command', 'oasis_rt: could not %s: %s', name, link.problem);
end

function bridge = report(bridge, problem)
    % Once in an acquisition, here and in the server's record.
    if isempty(bridge)  % its arguments were refused
        bridge = struct('pairs', NaN, 'link', [], 'warned', {{}});
    end
    if any(strcmp(bridge.warned, problem))
        return
    end
    bridge.warned = [bridge.warned(max(1, end - 19):end), {problem}];
    warning('oasis_rt:bridge', 'oasis_rt: %s', problem);
    if ~isempty(bridge.link) && bridge.link.ready
        text = unicode2native(problem, 'UTF-8');
        bridge.link.send(bridge.link.NOTE, text(1:min(end, 1024)));
    end
end
